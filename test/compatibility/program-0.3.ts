// A program that uses what release 0.3 added. It is compiled and never run.
import { sql } from 'drizzle-orm'
import { pgTable, text } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import tenantry, {
  createTenancy,
  type ImportOptions,
  type PgSettings,
  type RestoreOptions,
  type RestoreResult,
  type TenantDatabase,
  type TenantState,
} from 'fastify-tenantry'

/** Compiles only while the value fits the type. */
declare function is<T>(value: T): void

const schema = { notes: pgTable('notes', { text: text().notNull() }) }
const tenancy = createTenancy({
  config: {
    defaults: { roleSecret: '' },
    tenants: [{ id: 'acme', roleSecret: false, limits: { statementTimeoutMs: 1 } }],
  },
  schema,
  results: 'node-postgres',
})

is<TenantDatabase<typeof schema, 'node-postgres'>>(tenancy.db)
is<{ text: string }[]>(await tenancy.db.query.notes.findMany())
is<{ rows: { n: number }[]; rowCount: number | null }>(await tenancy.db.execute<{ n: number }>(sql`select 1 as n`))
is<NodeJS.ReadableStream>(await tenancy.db.$client`copy notes to stdout`.readable())
is<NodeJS.WritableStream>(await tenancy.db.transaction((tx) => tx.$client`copy notes from stdin`.writable()))
for await (const rows of tenancy.db.$client`table notes`.cursor(500)) is<object[]>(rows)

const pgSettings: PgSettings = { 'app.user_id': 'u1', 'app.level': 2, 'app.none': null }
await Fastify().register(tenantry, { tenancy, pgSettings: (request) => ({ 'app.url': request.url }) })
await tenancy.run(
  'acme',
  async ({ cradle: { unitOfWork } }) => is<boolean>(await unitOfWork.lock('invoice', { wait: false })),
  { pgSettings },
)

await tenancy.migrate({ failFast: true, signal: AbortSignal.abort() })
const states: TenantState[] = await tenancy.tenants.status()
is<{ id: string; server: string; migration: string | null; pending: string[]; bytes: number | null }[]>(states)

const importing: ImportOptions = { skipTables: ['notes_before_fix'] }
const restoring: RestoreOptions = { ...importing, holdMs: 1000 }
await tenancy.tenants.import({ id: 'copy' }, 'backups/acme', importing)
const restored: RestoreResult = await tenancy.tenants.restore('acme', 'backups/acme', restoring)
is<{ rows: number; heldMs: number; warnings: string[] }>(restored)

const estimate = await tenancy.tenants.move(
  'acme',
  { roleSecret: null },
  { dryRun: true, onProgress: ({ step, behind }) => is<number | undefined>(step === 'catch-up' ? behind : 0) },
)
is<number | undefined>(estimate.copyMs)
