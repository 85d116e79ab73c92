import { requireConnectionString } from '../../config/connection-strings/connection-string.js'
import type { DriverOptions } from '../../config/connection-strings/driver-options.js'
import { SERVER_SETTINGS } from '../../config/connection-strings/url-parameters.js'

export type Settings = Readonly<Record<string, string>>

/** libpq's variables for the parameters of a URL. It has none for `sslpassword`. */
const VARIABLES = new Map([
  ['sslmode', 'PGSSLMODE'],
  ['sslrootcert', 'PGSSLROOTCERT'],
  ['sslcert', 'PGSSLCERT'],
  ['sslkey', 'PGSSLKEY'],
  ['sslnegotiation', 'PGSSLNEGOTIATION'],
  ['channel_binding', 'PGCHANNELBINDING'],
  ['require_auth', 'PGREQUIREAUTH'],
  ['target_session_attrs', 'PGTARGETSESSIONATTRS'],
  ['connect_timeout', 'PGCONNECT_TIMEOUT'],
  ['application_name', 'PGAPPNAME'],
  ['options', 'PGOPTIONS'],
])

/** Inherited, these would lead psql to another server than the one that the other variables name. */
const MISLEADING = ['PGHOSTADDR', 'PGSERVICE']

/** As the server reads the start-up parameter `options`. */
export function toOptions(settings: Settings): string {
  return Object.entries(settings)
    .map(([name, value]) => `-c ${name}=${value.replace(/[\\ ]/g, '\\$&')}`)
    .join(' ')
}

/**
 * This process's environment, with `DATABASE_URL` and libpq's variables leading to `url` with `settings` in force. The
 * URL is written afresh, because libpq refuses some spellings and parameters that the tenants file allows.
 */
export async function tenantEnvironment(url: string, own: DriverOptions, settings: Settings) {
  const { target, password: written, parameters: given } = requireConnectionString(url)
  const { host, port, user, database } = target
  const secret = written || own.pass || own.password || ''
  const password = typeof secret === 'function' ? await secret() : secret

  const parameters = new Map([...given].filter(([name]) => VARIABLES.has(name) || name === 'sslpassword'))
  const sslmode = sslModeOf(given.get('sslmode') ?? given.get('ssl'), own.ssl)
  if (sslmode) parameters.set('sslmode', sslmode)
  const further = [...given].filter(([name]) => SERVER_SETTINGS.includes(name) && !VARIABLES.has(name))
  const options = toOptions({ ...Object.fromEntries(further), ...settings })
  if (options) parameters.set('options', options)

  const encode = encodeURIComponent
  const query = [...parameters].map(([name, value]) => `${name}=${encode(value)}`).join('&')
  const address = host.includes(':') && !host.startsWith('/') ? `[${host}]` : encode(host)
  const login = password ? `${encode(user)}:${encode(password)}` : encode(user)
  const env: NodeJS.ProcessEnv = {
    ...process.env,
    DATABASE_URL: `postgres://${login}@${address}:${port}/${encode(database)}${query && `?${query}`}`,
    ...{ PGHOST: host, PGPORT: String(port), PGUSER: user, PGDATABASE: database, PGPASSWORD: password || undefined },
  }
  for (const name of MISLEADING) env[name] = undefined
  for (const [name, variable] of VARIABLES) env[variable] = parameters.get(name)
  return env
}

/** The URL's mode, unless it allows plain text and the `ssl` driver option does not. */
function sslModeOf(written: string | undefined, option: DriverOptions['ssl']): string | undefined {
  const mode = written === 'true' ? 'verify-full' : written === 'false' ? 'disable' : written
  const allowsPlainText = (each: unknown) => !each || each === 'disable' || each === 'allow' || each === 'prefer'
  if (!allowsPlainText(mode) || allowsPlainText(option)) return mode
  const skipsCheck = typeof option === 'object' && 'rejectUnauthorized' in option && !option.rejectUnauthorized
  return option === 'require' || skipsCheck ? 'require' : 'verify-full'
}
