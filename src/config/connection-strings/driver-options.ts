import type { Options, PostgresType } from 'postgres'
import { requireConnectionString } from './connection-string.js'
import { sslOption } from './tls.js'
import { SERVER_SETTINGS } from './url-parameters.js'

export type DriverOptions = Options<Record<string, PostgresType>>
type Parameters = ReadonlyMap<string, string>

/**
 * Options for `postgres({ … })` that lead where `url` says and nowhere else. The driver takes whatever it is not given
 * from a `PG*` variable, and an empty password from `.pgpass`, so every option that it has a default for is set here.
 * The user's `own` options come on top, except that they can't replace the URL's password or turn its TLS off.
 */
export function driverOptions(url: string, own: DriverOptions = {}): DriverOptions {
  const { pass, password: ownPassword, ...others } = own
  const { target, password, parameters } = requireConnectionString(url)
  const settings = [...parameters].filter(([name]) => SERVER_SETTINGS.includes(name))
  return {
    // The driver would split a plain string at the colons of an IPv6 address.
    host: [target.host],
    port: target.port,
    database: target.database,
    user: target.user,
    sslnegotiation: choice(parameters.get('sslnegotiation'), ['postgres', 'direct']) ?? null,
    channel_binding: choice(parameters.get('channel_binding'), ['disable', 'require']) ?? 'prefer',
    // Only a value keeps PGREQUIREAUTH out. This one refuses a method that the driver doesn't have.
    require_auth: parameters.get('require_auth') ?? '!gss',
    target_session_attrs: sessionAttributes(parameters),
    connect_timeout: Number(parameters.get('connect_timeout') ?? 30),
    max: 10,
    min: 0,
    idle_timeout: null,
    queue_timeout: 0,
    query_timeout: 0,
    cancel_timeout: 5,
    max_lifetime: () => 60 * (30 + Math.random() * 30),
    max_pipeline: 100,
    scheduler: true,
    backoff: (attempts) => (0.5 + Math.random() / 2) * Math.min(3 ** attempts / 100, 20),
    keep_alive: 60,
    prepare: true,
    debug: false,
    fetch_types: true,
    infer: false,
    publications: 'alltables',
    slot: null,
    ...others,
    password: password || pass || ownPassword || (() => ''),
    ssl: sslOption(url, own),
    connection: { application_name: 'fastify-tenantry', ...Object.fromEntries(settings), ...own.connection },
  }
}

function choice<const Choice extends string>(value: string | undefined, choices: Choice[]): Choice | undefined {
  return choices.find((candidate) => candidate === value)
}

function sessionAttributes(parameters: Parameters): DriverOptions['target_session_attrs'] {
  const wanted = parameters.get('target_session_attrs')
  // The driver has no "any", and only a value keeps the variable out. With one host, "prefer-standby" takes any server.
  const anyServer = process.env.PGTARGETSESSIONATTRS ? 'prefer-standby' : null
  return choice(wanted, ['read-write', 'read-only', 'primary', 'standby', 'prefer-standby']) ?? anyServer
}
