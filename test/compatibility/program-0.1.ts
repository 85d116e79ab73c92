// A program written against release 0.1. It is compiled and never run.
import { type AwilixContainer, asFunction, asValue, createContainer } from 'awilix'
import { pgTable, text } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import plugin, {
  addToCollection,
  asCollection,
  asLogger,
  bySetting,
  type ConfigProblem,
  type Cradle,
  createTenancy,
  decorate,
  errorCodes,
  fromRequest,
  type InferCradle,
  type Isolation,
  intercept,
  type Logger,
  type MethodCall,
  type MigrateOptions,
  type MigrationReport,
  perTenant,
  type Tenancy,
  type TenancyConfig,
  type TenancyOptions,
  type TenancyStats,
  type Tenant,
  type TenantDatabase,
  type TenantInput,
  type TenantOutcome,
  type TenantryOptions,
  type TenantStatus,
  type TenantStore,
  type Tenants,
  tenantId,
  tenantPolicy,
  tenantry,
  type UnitOfWork,
  type UnitOfWorkOptions,
  type VerifyReport,
} from 'fastify-tenantry'
import { createTestTenancy, injectAs, withOverrides, withRollback } from 'fastify-tenantry/testing'

/** Compiles only while the value fits the type. */
declare function is<T>(value: T): void
declare function count(scope: AwilixContainer): number

const schema = { notes: pgTable('notes', { tenantId: tenantId(), text: text().notNull() }, () => [tenantPolicy()]) }
const greeter = asFunction(() => ({ greet: () => 'hello' }))
const services = {
  log: asLogger(),
  user: fromRequest<{ name: string }>(),
  greeter: perTenant(greeter),
  all: asCollection([asValue(1)]),
  more: addToCollection([asValue(2)]),
  chosen: bySetting('plan', { free: asValue(1), pro: asValue(2) }, { default: 'free' }),
  decorated: decorate(greeter, (inner) => inner),
  intercepted: intercept(greeter, ({ service, method, args, proceed }: MethodCall) =>
    proceed([service, method, ...args]),
  ),
}

declare module 'fastify-tenantry' {
  interface Cradle extends InferCradle<typeof services, typeof schema> {}
}

is<TenantStatus[]>(['active', 'suspended', 'maintenance'])
is<Isolation[]>(['database', 'schema', 'row'])
is<Required<UnitOfWorkOptions>['propagation'][]>(['join', 'nested', 'new'])
is<UnitOfWorkOptions['isolationLevel'][]>(['read uncommitted', 'read committed', 'repeatable read', 'serializable'])

const input: TenantInput = {
  id: 'acme',
  name: 'Acme',
  hosts: ['acme.test'],
  settings: { plan: 'pro' },
  status: 'active',
  isolation: 'schema',
  connectionString: '',
  adminConnectionString: '',
  databases: { reports: '' },
  schemaName: '',
  sharedSchemas: [],
  sharedTables: [],
  limits: { connections: 1, concurrentRequests: 1 },
}
const config: TenancyConfig = {
  $schema: '',
  identify: { domains: [], header: '', reserved: [], default: '' },
  defaults: { connectionString: '' },
  migrations: '',
  pool: { maxConnections: 1, acquireTimeoutMs: 1, idleTimeoutMs: 1, prepare: false },
  cache: { maxTenants: 1, idleTimeoutMs: 1 },
  catalog: { connectionString: '' },
  tenants: [input, { id: 'least' }],
}
const store: TenantStore = {
  byId: (id) => ({ id }),
  byHost: async () => null,
  list: () => [input],
  create: (tenant) => is<TenantInput>(tenant),
  update: (tenant) => is<TenantInput>(tenant),
  remove: (id) => is<string>(id),
  watch: (changed) => [changed(), changed('acme')],
}
is<TenantStore>({ byId: () => undefined, byHost: () => undefined, list: () => [] })

const app = Fastify()
const logger: Logger = app.log
const unit: UnitOfWorkOptions = {
  propagation: 'new',
  isolationLevel: 'serializable',
  readOnly: true,
  retries: 1,
  timeoutMs: 1,
}
is<TenancyOptions[]>([
  { config: 'tenants.json', verify: 'first' },
  { config: new URL('file:///'), verify: false, postgres: { ssl: true } },
])

const tenancy = createTenancy({
  config,
  schema,
  services,
  store,
  logger,
  container: createContainer<{ own: number }>({ strict: true }),
  configureTenant: async (tenant) => (tenant.settings.plan ? { greeter } : undefined),
  verify: 'all',
  drainTimeoutMs: 1,
  drizzle: { casing: 'snake_case', logger: true },
  postgres: (tenant) => ({ connection: { application_name: tenant.id } }),
})

const options: TenantryOptions = {
  config,
  schema,
  services,
  identifyBy: [(request) => request.hostname, async () => null],
  identifyHook: 'preHandler',
  authorize: async (request, tenant) => request.hostname === tenant.id,
  exclude: ['/docs'],
  unitOfWork: 'writes',
}
await app.register(plugin, options)
await app.register(tenantry, { tenancy, unitOfWork: false })
is<Tenancy>(app.tenancy)
is<AwilixContainer>(app.diContainer)

app.get('/open', { config: { tenant: false, unitOfWork: false } }, () => '')
app.get('/', { config: { tenant: 'optional', unitOfWork: unit } }, async (request) => {
  is<Tenant | null>(request.tenant)
  const { cradle } = request.diScope
  is<Cradle>(cradle)
  is<{ tenant: Tenant; connectionString: string; db: TenantDatabase<typeof schema>; unitOfWork: UnitOfWork }>(cradle)
  is<{ log: Logger; user: { name: string }; all: number[]; chosen: number; decorated: { greet(): string } }>(cradle)
  is<TenantDatabase<typeof schema> | undefined>(cradle.databases.reports)
  cradle.unitOfWork.afterCommit(() => {})
  is<{ tenantId: string; text: string }[]>(await cradle.unitOfWork.run(() => cradle.db.query.notes.findMany(), unit))
})

await tenancy.start()
is<number>(await tenancy.run('acme', (scope) => scope.cradle.own))
is<string>(tenancy.resolve('greeter').greet())
is<{ tenant: Tenant; scope: AwilixContainer } | undefined>(tenancy.current())

const outcomes: TenantOutcome<number>[] = await tenancy.forEach(count, {
  concurrency: 1,
  signal: AbortSignal.abort(),
})
is<(PromiseSettledResult<number> & { tenant: Tenant })[]>(outcomes)

const verified: VerifyReport = await tenancy.verify({ tenants: 'all' })
is<{
  ok: boolean
  problems: { kind: string; path: string[]; message: string; tenantId: string | undefined }[]
  unchecked: { name: string; reason: string }[]
  graph: { nodes: { name: string; lifetime: string }[]; edges: { from: object; to: object }[] }
  toMermaid(): string
}>(verified)

const migrating: MigrateOptions = {
  tenants: ['acme'],
  dryRun: true,
  createDatabases: true,
  concurrency: 1,
  onProgress: (progress) => is<{ done: number; total: number; target: { tenants: string[] } }>(progress),
}
const migrated: MigrationReport = await tenancy.migrate(migrating)
is<boolean>(migrated.ok)
for (const target of migrated.targets) {
  is<{ tenants: string[]; isolation: Isolation; database: string; status: string }>(target)
  is<string[][]>([target.applied, target.pending, target.edited])
  is<(string | undefined)[]>([target.schema, target.error])
}

const stats: TenancyStats = tenancy.stats({ perTenant: true })
is<{ cachedTenants: number; retiredTenants: number; leases: number; inFlight: number }>(stats)
is<{ server: string; open: number; idle: number; waiting: number }[]>(stats.servers)
is<{ id: string; leases: number; connections: { inUse: number; waiting: number } }[] | undefined>(stats.tenants)

const tenants: Tenants = tenancy.tenants
const { id, name, hosts, settings, status, isolation } = await tenants.create(input, { adopt: true })
is<[string, string, readonly string[], object, TenantStatus, Isolation]>([id, name, hosts, settings, status, isolation])
is<Tenant[]>([...(await tenants.list()), await tenants.update(id, { name: null, settings: { plan: null } })])
is<(Tenant | undefined)[]>([await tenants.get(id), await tenants.remove(id, { drop: true })])

declare const problem: ConfigProblem
is<[string, string, number | undefined]>([problem.path, problem.message, problem.line])
declare const error: unknown
if (error instanceof errorCodes.TENANT_NOT_FOUND) is<string>(error.code)

const testTenancy = createTestTenancy({ services, tenants: ['acme', { id: 'globex', settings: {} }] })
is<number>(await withOverrides(testTenancy, { greeter: asValue({}) }, () => 1))
is<number>(await withRollback(tenancy, async () => 1))
is<{ statusCode: number }[]>([await injectAs(app, id, '/'), await injectAs(app, id, { method: 'POST', url: '/' })])

await Promise.all([tenancy.reload(), tenancy.evict(id), tenancy.close()])
