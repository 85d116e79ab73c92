import postgres, { type Sql } from 'postgres'
import { IS_DRIZZLE_1 } from '../drizzle-internals.js'
import { takesCommas } from './array-delimiters.js'
import { guardBytes, setUpBytes } from './bytes.js'

type Parameters = postgres.ParameterOrJSON<never>[]

/** The type of a bare literal. The server works out the real type from the statement, as it does for an untyped value. */
export const UNKNOWN_TYPE = 705
const DATE_TYPES = [1082, 1114, 1184]
/** Postgres reads 1700000101 as the first of January 170000, where plain drizzle refuses a number for a date. */
const ENDS_LIKE_A_DATE = /^\d{6}(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])$/
/** Of the built-in arrays, that of boxes is the only one whose items are not separated by commas. */
const STARTS_LIKE_A_BOX = /^[\s(]*[-+.\d][-+.\deE\s]*,/

const usesDefaultSerializers = new WeakMap<Sql, boolean>()

/**
 * Left alone, the driver asks the server for the parameters' types before it writes their values, which costs a round
 * trip. A value whose text is the same for every type is marked `unknown`, and the driver writes it at once. Any other
 * value is left for the driver to ask about.
 */
export function toParameters(sql: Sql, text: string, values: readonly unknown[]): Parameters {
  if (values.length === 0 || !(usesDefaultSerializers.get(sql) ?? setUp(sql))) return values as Parameters
  const { undefined: forUndefined } = sql.options.transform
  const mustAsk = IS_DRIZZLE_1 ? mayMeanOtherJson(text) : undefined
  return values.map((value, index) => {
    const sent = value === undefined ? forUndefined : value
    return hasOneText(sql, sent) && !mustAsk?.(sent, index) ? sql.typed(value, UNKNOWN_TYPE) : guardBytes(value)
  }) as Parameters
}

/** Bytes have no one text: they are hex for `bytea`, and UTF-8 for `text`. */
function hasOneText(sql: Sql, value: unknown): boolean {
  if (isScalar(value)) return true
  // An empty array is written as {}, which a json column would take for an object.
  if (Array.isArray(value)) {
    if (value.length === 0 || !Array.from(value).every(isArrayItem)) return false
    return value.length === 1 || !value.some((item) => typeof item === 'string') || takesCommas(sql)
  }
  return typeof value === 'object' && Object.getPrototypeOf(value) === Object.prototype
}

function isScalar(value: unknown): boolean {
  if (typeof value === 'number') return value < 1e9 || !ENDS_LIKE_A_DATE.test(String(value))
  const type = typeof value
  return type === 'string' || type === 'boolean' || type === 'bigint' || value === null || value instanceof Date
}

function isArrayItem(item: unknown): boolean {
  return typeof item === 'string' ? !STARTS_LIKE_A_BOX.test(item) : isScalar(item)
}

/** Returns false if the application's `types` or `infer` option makes the text of any value depend on its type. */
function setUp(sql: Sql): boolean {
  const { serializers, types, infer } = sql.options
  const toText = serializers[UNKNOWN_TYPE]
  // drizzle's serializers pass a value on as it is, which suits its columns but fails for a Date in raw SQL.
  for (const type of DATE_TYPES) serializers[type] = (value) => (value instanceof Date ? toText?.(value) : value)

  const custom: postgres.PostgresType[] = Object.values(types)
  const isDefault = !infer && custom.every(({ serialize }) => !serialize || serialize === postgres.BigInt.serialize)
  if (isDefault) setUpBytes(sql)
  usesDefaultSerializers.set(sql, isDefault)
  return isDefault
}

const LOOKS_LIKE_JSON =
  /^\s*(?:["[]|\{\s*(?:\}|".*"\s*:)|(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)\s*$)/s
const CAST_TO_JSON = /\$(\d+)(?:\s*::\s*|\s+as\s+)jsonb?\b/gi

/**
 * drizzle 1.0 leaves JSON to the driver, which encodes whatever it sends to a `json` or `jsonb` parameter: the string
 * `'123'` is stored as a JSON string. Sent as bare text, it would be stored as a number. Gives the test for the values of
 * a statement whose type the driver must therefore ask the server for.
 */
function mayMeanOtherJson(text: string): (value: unknown, index: number) => boolean {
  const cast = /json/i.test(text)
    ? new Set(Array.from(text.matchAll(CAST_TO_JSON), ([, n]) => Number(n) - 1))
    : undefined
  return (value, index) => {
    if (value === null) return false
    if (cast?.has(index)) return true
    return typeof value === 'string'
      ? LOOKS_LIKE_JSON.test(value)
      : typeof value === 'object' && !(value instanceof Date)
  }
}
