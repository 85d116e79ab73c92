import { ConfigInvalid, quote } from '../errors.js'
import { IS_DRIZZLE_1 } from './drizzle-internals.js'
import type { DriverOptions, DrizzleOptions } from './types.js'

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
function requireKnownOptions(options: DrizzleOptions): void {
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

const ALLOWED = [
  ...['ssl', 'sslnegotiation', 'channel_binding', 'require_auth', 'password', 'pass', 'target_session_attrs'],
  ...['connection', 'socket', 'onread', 'keep_alive', 'unref_sockets', 'max_lifetime'],
  ...['types', 'transform', 'infer', 'fetch_types', 'query_timeout', 'cancel_timeout'],
  ...['debug', 'onnotice', 'onparameter', 'onclose'],
]

const SET_ELSEWHERE: [keys: string[], where: string][] = [
  [['host', 'hostname', 'port', 'path', 'database', 'db', 'user', 'username'], 'the connection string'],
  [['max', 'min'], '"pool.maxConnections" and "limits.connections"'],
  [['connect_timeout', 'queue_timeout', 'backoff'], '"pool.acquireTimeoutMs"'],
  [['idle_timeout', 'timeout'], '"pool.idleTimeoutMs"'],
  [['prepare', 'no_prepare'], '"pool.prepare"'],
]

/** Start-up parameters that change whose data a connection reaches, or how the server reads a statement. */
const GUARDED_SETTING =
  /^(?:user|database|replication|role|session_authorization|search_path|standard_conforming_strings|tenantry\..*)$/i

/** Returns the options without the keys that are `undefined`, which would hide the connection string's values. */
export function checkDriverOptions(options: DriverOptions | undefined, option = 'postgres'): DriverOptions {
  if (options === undefined) return {}
  requireObject(option, options)
  const given = Object.entries(options).filter(([, value]) => value !== undefined)
  for (const [key] of given) {
    if (ALLOWED.includes(key)) continue
    const where = SET_ELSEWHERE.find(([keys]) => keys.includes(key))?.[1]
    const fix = where ? `Use ${where} in the tenants file.` : `It takes these keys: ${ALLOWED.join(', ')}.`
    throw new ConfigInvalid(`The "${option}" option can't set ${quote(key)}. ${fix}`)
  }

  const { options: switches = '', ...settings } = options.connection ?? {}
  const switched = Array.from(String(switches).matchAll(/(?:-c\s*|--)([\w.-]+)=/g), ([, name = '']) => name)
  const guarded = [...Object.keys(settings), ...switched].find((name) => GUARDED_SETTING.test(name.replace(/-/g, '_')))
  if (guarded) {
    throw new ConfigInvalid(
      `The "${option}" option can't set ${quote(guarded)} in "connection": the tenant's connection string and isolation decide it.`,
    )
  }
  return Object.fromEntries(given)
}

export function checkDrizzleOptions(options: DrizzleOptions | undefined): DrizzleOptions {
  if (options === undefined) return {}
  requireObject('drizzle', options)
  requireKnownOptions(options)
  return options
}

function requireObject(name: string, options: unknown): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || options instanceof Promise) {
    throw new ConfigInvalid(`The "${name}" option must give a plain object of options, not a promise or another value.`)
  }
}
