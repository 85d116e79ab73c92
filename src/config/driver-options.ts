import { readFileSync } from 'node:fs'
import type { ConnectionOptions } from 'node:tls'
import type { Options } from 'postgres'
import { requireConnectionString } from './connection-string.js'
import { SERVER_SETTINGS } from './url-parameters.js'

type DriverOptions = Options<Record<string, never>>
type Parameters = ReadonlyMap<string, string>

/**
 * Options for `postgres({ … })` that lead where `url` says and nowhere else. The driver takes whatever it is not given
 * from a `PG*` variable, and an empty password from `.pgpass`, so every option that it has a default for is set here.
 */
export function driverOptions(url: string): DriverOptions {
  const { target, password, parameters } = requireConnectionString(url)
  const settings = [...parameters].filter(([name]) => SERVER_SETTINGS.includes(name))
  return {
    // The driver would split a plain string at the colons of an IPv6 address.
    host: [target.host],
    port: target.port,
    database: target.database,
    user: target.user,
    password: password || (() => ''),
    ssl: ssl(parameters),
    sslnegotiation: choice(parameters.get('sslnegotiation'), ['postgres', 'direct']) ?? null,
    channel_binding: choice(parameters.get('channel_binding'), ['disable', 'require']) ?? 'prefer',
    // Only a value keeps PGREQUIREAUTH out. This one refuses a method that the driver doesn't have.
    require_auth: parameters.get('require_auth') ?? '!gss',
    target_session_attrs: sessionAttributes(parameters),
    connect_timeout: Number(parameters.get('connect_timeout') ?? 30),
    connection: { application_name: 'fastify-tenantry', ...Object.fromEntries(settings) },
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

function ssl(parameters: Parameters): DriverOptions['ssl'] {
  const mode = parameters.get('sslmode') ?? parameters.get('ssl')
  if (mode === 'disable' || mode === 'false') return false

  const [root, cert, key] = ['sslrootcert', 'sslcert', 'sslkey'].map((name) => parameters.get(name))
  const files: ConnectionOptions = {
    ...(root && root !== 'system' && { ca: readFileSync(root) }),
    ...(cert && { cert: readFileSync(cert) }),
    ...(key && { key: readFileSync(key), passphrase: parameters.get('sslpassword') }),
  }
  const hasFiles = Object.keys(files).length > 0
  if (mode === 'verify-full' || mode === 'true' || root === 'system') return hasFiles ? files : 'verify-full'
  // As in libpq, a root certificate is checked under every mode, and the host's name under verify-full alone.
  if (mode === 'verify-ca' || files.ca) return { ...files, checkServerIdentity: () => undefined }
  if (hasFiles) return { ...files, rejectUnauthorized: false }
  return choice(mode, ['allow', 'prefer', 'require']) ?? false
}
