import { ConfigInvalid, quote } from '../errors.js'
import { requireKnownOptions } from './drizzle/options.js'
import type { DriverOptions, DrizzleOptions } from './types.js'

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
