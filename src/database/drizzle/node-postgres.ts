/*
 * The option `results: 'node-postgres'`. The driver stays `postgres`, but it gets parameters that are already text and
 * gives rows that are still bytes, so that every value is written and read as node-postgres would.
 */

import postgres from 'postgres'
import { StatementRefused } from '../../errors.js'
import { IS_DRIZZLE_1 } from '../drizzle-internals.js'
import type { NodePostgresField, NodePostgresResult } from '../drizzle-types.js'
import type { Parser, Result } from '../statements/newer-arrays.js'
import { UNKNOWN_TYPE } from '../statements/parameters.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../unit-of-work/transaction-frame.js'
import { plainBuilder } from './client.js'
import { parserOf, writeParameter } from './node-postgres-values.js'

export interface ResultForm {
  readonly arrays: boolean
  /** drizzle reads dates, intervals and arrays of numerics itself, from their text. */
  readonly isForDrizzle: boolean
}

type Column = Result['columns'][number]
type AnyResult = NodePostgresResult<unknown>

const READ_BY_DRIZZLE = new Set([1082, 1114, 1115, 1182, 1184, 1185, 1186, 1187, 1231])

/** A script gives a list of results. */
export async function sendAsNodePostgres(
  executor: QueryExecutor,
  text: string,
  params: readonly unknown[],
  form: ResultForm,
  bound: TransactionFrame | undefined,
  prepare: boolean,
): Promise<AnyResult | AnyResult[]> {
  const sending = executor.send(text, params.map(toParameter), 'raw', bound, prepare)
  const sent = (await sending.catch(rethrowAsNodePostgres)) as Result | Result[]
  const own = Object.values(executor.types?.() ?? {})
  const parserFor = ({ type }: Column): Parser => {
    if (form.isForDrizzle && READ_BY_DRIZZLE.has(type)) return String
    return own.findLast(({ from }) => [from].flat().includes(type))?.parse ?? parserOf(type)
  }
  const read = (result: Result) => toResult(result, parserFor, form.arrays)
  return 'command' in sent ? read(sent) : sent.map(read)
}

/** The rows of a statement. A script has none of its own. */
export const rowsOf = (result: AnyResult | AnyResult[]) => (Array.isArray(result) ? undefined : result.rows)

function toParameter(value: unknown): unknown {
  if (IS_DRIZZLE_1 && isTyped(value)) return value
  const written = writeParameter(value)
  // Under drizzle 1.0 the driver would encode a string once more, if it turned out to be meant for a JSON column.
  const isText = IS_DRIZZLE_1 && (typeof written === 'string' || typeof written === 'bigint')
  return isText ? plainBuilder().typed(String(written), UNKNOWN_TYPE) : written
}

/** drizzle 1.0 marks the values of JSON columns for the driver. */
function isTyped(value: unknown): boolean {
  if (Array.isArray(value)) return value.some(isTyped)
  return typeof value === 'object' && value instanceof plainBuilder().typed(null, UNKNOWN_TYPE).constructor
}

function toResult(result: Result, parserFor: (column: Column) => Parser, arrays: boolean): AnyResult {
  const columns = result.columns ?? []
  const parsers = columns.map(parserFor)
  const rows = result.map((cells) => {
    const values = parsers.map((parse, at) => (cells[at] === null ? null : parse(cells[at].toString())))
    return arrays ? values : Object.fromEntries(columns.map(({ name }, at) => [name, values[at]]))
  })
  const command = result.command?.split(' ', 1)[0] ?? null
  const oid = command === 'INSERT' ? 0 : null
  return { command, rowCount: result.count, oid, rows, fields: columns.map(toField) } as AnyResult
}

/** The driver does not keep these parts of a column's description. */
const MISSING = Object.fromEntries(
  ['dataTypeSize', 'dataTypeModifier'].map((name) => {
    const get = () => {
      throw new StatementRefused(`With results: 'node-postgres', a field has no ${name}. Read it from pg_attribute.`)
    }
    return [name, { get }]
  }),
)

function toField({ name, table, number, type }: Column): NodePostgresField {
  const field = { name, tableID: table, columnID: number, dataTypeID: type, format: 'text' }
  return Object.defineProperties(field, MISSING) as NodePostgresField
}

const ERROR_FIELDS = {
  schema: 'schema_name',
  table: 'table_name',
  column: 'column_name',
  dataType: 'data_type_name',
  constraint: 'constraint_name',
  internalPosition: 'internal_position',
  internalQuery: 'internal_query',
}

/** The driver's own names stay beside the new ones, since the rest of the package reads them. */
export function rethrowAsNodePostgres(error: unknown): never {
  if (error instanceof postgres.PostgresError) {
    for (const [name, ours] of Object.entries(ERROR_FIELDS)) Reflect.set(error, name, Reflect.get(error, ours))
  }
  throw error
}
