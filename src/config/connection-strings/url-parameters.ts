import { quote } from '../../errors.js'

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full']
const AUTH_METHOD = '(?:password|md5|gss|sspi|scram-sha-256|none)'

/** Sent to the server when a connection starts. None of them has a say in which rows a statement sees. */
export const SERVER_SETTINGS = [
  'application_name',
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
  'timezone',
]

const CHOICES = new Map([
  ['sslmode', SSL_MODES],
  ['ssl', ['true', 'false', ...SSL_MODES]],
  ['sslnegotiation', ['postgres', 'direct']],
  ['channel_binding', ['disable', 'prefer', 'require']],
  ['target_session_attrs', ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby']],
])

const FORMS = new Map([
  ['connect_timeout', { form: /^\d+$/, wanted: 'a whole number of seconds' }],
  [
    'require_auth',
    {
      form: new RegExp(`^(!?)${AUTH_METHOD}(?:,\\1${AUTH_METHOD})*$`),
      wanted: 'a list of methods, such as scram-sha-256,md5',
    },
  ],
])

const FREE_TEXT = new Set(['sslrootcert', 'sslcert', 'sslkey', 'sslpassword', ...SERVER_SETTINGS])

const AS_SCHEMA = 'For a schema of its own, give the tenant "isolation": "schema" and a "schemaName".'
const IN_PLACE = 'Write it in its place: postgres://user:password@host:port/database.'
const AS_LIMIT = 'Set the tenant\'s "limits": { "connections": … } instead.'
const INSTEAD = new Map([
  ['options', `It can change what a tenant sees. ${AS_SCHEMA} Other settings go in the postgres.connection option.`],
  ['search_path', AS_SCHEMA],
  ['currentschema', AS_SCHEMA],
  ['schema', AS_SCHEMA],
  ['role', 'Connect as that role instead.'],
  ['host', `${IN_PLACE} A socket's folder is written with %2F for each "/".`],
  ...['database', 'dbname', 'db', 'hostaddr', 'port', 'user', 'username', 'password'].map(
    (name) => [name, IN_PLACE] as const,
  ),
  [
    'pgbouncer',
    'Remove it: PgBouncer needs no setting. If the application calls .prepare(name), set "pool": { "prepare": false }.',
  ],
  ['prepare', 'Set "pool": { "prepare": false } instead.'],
  ['connection_limit', AS_LIMIT],
  ['max', AS_LIMIT],
  ['pool_timeout', 'Set "pool": { "acquireTimeoutMs": … } instead.'],
])

/** What is wrong with a connection string's parameter, if anything. `name` is in lower case. Shows no value. */
export function parameterProblem(name: string, value: string): string | undefined {
  if (FREE_TEXT.has(name)) return value === '' ? `has no value for its parameter "${name}".` : undefined
  if ((name === 'schema' && value === 'public') || (name === 'pgbouncer' && value === 'false')) return undefined

  const choices = CHOICES.get(name)
  if (choices) return choices.includes(value) ? undefined : `needs one of ${choices.join(', ')} for "${name}".`
  const { form, wanted } = FORMS.get(name) ?? {}
  if (form) return form.test(value) ? undefined : `needs ${wanted} for "${name}".`

  const instead = name.startsWith('tenantry.')
    ? 'The tenant is set for each transaction. Remove it.'
    : (INSTEAD.get(name) ?? 'Remove it, or pass it to the driver through the postgres option.')
  return `may not have the parameter ${quote(name, 40)}. ${instead}`
}
