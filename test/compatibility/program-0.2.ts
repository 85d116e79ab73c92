// Uses the types that were added after release 0.1. It is compiled and never run. Append to it.
import { pgTable, text } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import {
  asCentralDb,
  createTenancy,
  errorCodes,
  type MigrationWarning,
  type ProblemKind,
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
