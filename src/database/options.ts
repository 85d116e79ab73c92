import { ConfigInvalid, quote } from '../errors.js'
import {
  ANY_RULE,
  checkOptions,
  choiceRule,
  isFunction,
  isObject,
  type OptionRule,
  type OptionRules,
  oneOf,
} from '../options.js'
import { IS_DRIZZLE_1 } from './drizzle-internals.js'
import type { DriverOptions, DrizzleOptions } from './types.js'

const BOOLEAN: OptionRule = ['a boolean', oneOf(true, false)]
const LOGGER: OptionRule = [
  'a boolean, or an object with a logQuery method',
  (value) => typeof value === 'boolean' || isFunction(Object(value).logQuery),
]

/** The options of the installed drizzle that are safe to share between tenants. */
const DRIZZLE_RULES: OptionRules = IS_DRIZZLE_1
  ? { logger: LOGGER, jit: BOOLEAN, paramsInErrors: BOOLEAN, codecs: ['an object of codecs', isObject] }
  : { casing: choiceRule(['snake_case', 'camelCase']), logger: LOGGER }

export function checkDrizzleOptions(options: DrizzleOptions = {}): DrizzleOptions {
  checkOptions(givenIn(options, 'drizzle'), DRIZZLE_RULES, '"drizzle"', { prefix: 'drizzle.', unknown: notForDrizzle })
  return options
}

function notForDrizzle(key: string): string {
  if (key === 'cache') {
    return `The "drizzle" option can't have a "cache": it is keyed by the SQL alone, so one tenant would get another's rows.`
  }
  if (key === 'casing') {
    return 'drizzle-orm 1.0 has no "casing" option. Remove "drizzle.casing", and declare the tables with snakeCase.table() or camelCase.table().'
  }
  const known = new Intl.ListFormat('en').format(Object.keys(DRIZZLE_RULES).map((name) => quote(name)))
  const fix = key === 'schema' || key === 'relations' ? ` Give ${quote(key)} beside "drizzle", not inside it.` : ''
  return `The "drizzle" option takes ${known}, but not ${quote(key)}.${fix}`
}

const ALLOWED = [
  ...['ssl', 'sslnegotiation', 'channel_binding', 'require_auth', 'password', 'pass', 'target_session_attrs'],
  ...['connection', 'socket', 'onread', 'keep_alive', 'unref_sockets', 'max_lifetime'],
  ...['types', 'transform', 'infer', 'fetch_types', 'query_timeout', 'cancel_timeout'],
  ...['debug', 'onnotice', 'onparameter', 'onclose'],
]

const DRIVER_RULES: OptionRules = Object.fromEntries(ALLOWED.map((key) => [key, ANY_RULE]))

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

export function checkDriverOptions(options: DriverOptions = {}, option = 'postgres'): DriverOptions {
  const given = givenIn(options, option)
  checkOptions(given, DRIVER_RULES, `"${option}"`, { unknown: (key) => notForDriver(key, option) })

  const { options: switches = '', ...settings } = options.connection ?? {}
  const switched = Array.from(String(switches).matchAll(/(?:-c\s*|--)([\w.-]+)=/g), ([, name = '']) => name)
  const guarded = [...Object.keys(settings), ...switched].find((name) => GUARDED_SETTING.test(name.replace(/-/g, '_')))
  if (guarded) {
    throw new ConfigInvalid(
      `The "${option}" option can't set ${quote(guarded)} in "connection": the tenant's connection string and isolation decide it.`,
    )
  }
  return given
}

function notForDriver(key: string, option: string): string {
  const where = SET_ELSEWHERE.find(([keys]) => keys.includes(key))?.[1]
  const fix = where ? `Use ${where} in the tenants file.` : `It takes these keys: ${ALLOWED.join(', ')}.`
  return `The "${option}" option can't set ${quote(key)}. ${fix}`
}

/** The options without the keys that are `undefined`, which would hide the connection string's values. */
function givenIn(options: unknown, name: string): object {
  if (!isObject(options) || options instanceof Promise) {
    throw new ConfigInvalid(`The "${name}" option must give a plain object of options, not a promise or another value.`)
  }
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined))
}
