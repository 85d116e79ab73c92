import { ConfigInvalid, quote } from '../../errors.js'
import { IS_DRIZZLE_1 } from '../drizzle-internals.js'
import type { DrizzleOptions } from './types.js'

type Rule = readonly [expected: string, accepts: (value: unknown) => boolean]

const BOOLEAN: Rule = ['a boolean', (value) => typeof value === 'boolean']
const LOGGER: Rule = [
  'a boolean, or an object with a logQuery method',
  (value) => typeof value === 'boolean' || typeof Object(value).logQuery === 'function',
]
const CASING: Rule = ['"snake_case" or "camelCase"', (value) => value === 'snake_case' || value === 'camelCase']
const CODECS: Rule = ['an object of codecs', (value) => typeof value === 'object' && value !== null]

const RULES = new Map<string, Rule>(
  Object.entries(
    IS_DRIZZLE_1
      ? { logger: LOGGER, jit: BOOLEAN, paramsInErrors: BOOLEAN, codecs: CODECS }
      : { casing: CASING, logger: LOGGER },
  ),
)

/** Throws unless the installed drizzle has each of these options, and it is safe to share between tenants. */
export function requireKnownOptions(options: DrizzleOptions): void {
  for (const [key, value] of Object.entries(options)) {
    if (value === undefined) continue
    const rule = RULES.get(key)
    if (!rule) throw new ConfigInvalid(refusalOf(key))
    if (!rule[1](value)) throw new ConfigInvalid(`"drizzle.${key}" must be ${rule[0]}.`)
  }
}

function refusalOf(key: string): string {
  if (key === 'cache') {
    return `The "drizzle" option can't have a "cache": it is keyed by the SQL alone, so one tenant would get another's rows.`
  }
  if (key === 'casing') {
    return 'drizzle-orm 1.0 has no "casing" option. Remove "drizzle.casing", and declare the tables with snakeCase.table() or camelCase.table().'
  }
  const known = new Intl.ListFormat('en').format([...RULES.keys()].map((name) => quote(name)))
  const fix = key === 'schema' || key === 'relations' ? ` Give ${quote(key)} beside "drizzle", not inside it.` : ''
  return `The "drizzle" option takes ${known}, but not ${quote(key)}.${fix}`
}
