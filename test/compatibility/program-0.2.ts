// A program that uses what release 0.2 added. It is compiled and never run.
import { pgTable, text } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import {
  asCentralDb,
  createTenancy,
  errorCodes,
  type MigrateOptions,
  type MigrationWarning,
  type MoveOptions,
  type ProblemKind,
  type TenancyOptions,
  type Tenant,
  type TenantPlace,
  type TransferOptions,
  type TransferProgress,
  tenantId,
  tenantPolicy,
} from 'fastify-tenantry'

/** Compiles only while the value fits the type. */
declare function is<T>(value: T): void

is<object[]>([tenantId({ name: 'org_id', type: 'uuid' }), tenantPolicy({ column: 'org_id', type: 'uuid' })])

const tenancy = createTenancy({
  config: { tenants: [{ id: 'acme', tenantColumn: 'org_id', tenantValue: 'org_1' }] },
  catalogPostgres: { password: async () => 'token' },
})

const warnings: MigrationWarning[] = (await tenancy.migrate()).warnings ?? []
is<{ check: string; tenants: string[]; problem: string; fix: string }[]>(warnings)

const users = pgTable('users', { email: text().notNull() })
const saas = createTenancy({
  config: { central: { connectionString: '', adminConnectionString: '', migrations: '' }, tenants: [] },
  centralPostgres: { password: async () => 'token' },
  services: { central: asCentralDb({ users }) },
})
try {
  await saas.tenants.create(
    { id: 'acme' },
    {
      async seed({ cradle: { central, unitOfWork } }) {
        is<{ email: string }[]>(await central.transaction((tx) => tx.query.users.findMany()))
        // @ts-expect-error The central schema has no such table.
        central.query.notes
        unitOfWork.rollbackOnly()
      },
    },
  )
} catch (error) {
  if (error instanceof errorCodes.CONFIG_INVALID) is<ProblemKind | undefined>(error.problems?.[0]?.kind)
}
is<boolean | undefined>((await saas.migrate()).targets[0]?.central)

Fastify().post('/login', { config: { authorize: false } }, () => 'welcome')
// @ts-expect-error A route can't have a function of its own.
Fastify().post('/login', { config: { authorize: () => true } }, () => 'welcome')

is<TenancyOptions[]>([
  { injectionMode: 'PROXY', asyncInit: true, asyncDispose: true, eagerInject: true },
  { injectionMode: 'CLASSIC', asyncInit: false, asyncDispose: false, eagerInject: false },
])
is<keyof TenancyOptions>('relations')
is<ProblemKind[]>(['id-taken', 'id-invalid', 'id-reserved', 'host-taken', 'host-invalid', 'other'])
is<number>(await tenancy.run('acme', () => 1, { anyStatus: true }))
await tenancy.forEach(() => {}, { anyStatus: true })

const migrating: MigrateOptions = { lockTimeoutMs: 0, markApplied: ['0000_first'] }
const migrated = await tenancy.migrate(migrating)
is<{ tenant: string; error: string }[] | undefined>(migrated.invalid)
is<string[] | undefined>(migrated.targets[0]?.marked)
await tenancy.tenants.create({ id: 'globex' }, { adopt: true, markApplied: ['0000_first'] })

is<TransferProgress['step'][]>(['check', 'build', 'hold', 'fence', 'copy', 'compare', 'migrate', 'switch', 'release'])
const transferring: TransferOptions = {
  signal: AbortSignal.abort(),
  onProgress: async (progress) => is<{ table?: string; done: number; total: number; bytes: number }>(progress),
}
is<{ rows: number; warnings: string[] }>(await tenancy.tenants.export('acme', 'folder', transferring))
is<{ tenant: Tenant; rows: number; warnings: string[] }[]>([
  await tenancy.tenants.import({ id: 'imported' }, 'folder', transferring),
  await tenancy.tenants.clone('acme', { id: 'cloned' }, transferring),
])

const place: TenantPlace = {
  isolation: 'schema',
  connectionString: '',
  adminConnectionString: null,
  schemaName: '',
  sharedSchemas: [],
  sharedTables: [],
  tenantColumn: '',
  tenantValue: '',
  databases: { reports: '', replica: null },
}
const moving: MoveOptions = { ...transferring, holdMs: 1, dryRun: true }
is<{ rows: number; warnings: string[]; heldMs: number }>(await tenancy.tenants.move('acme', place, moving))
