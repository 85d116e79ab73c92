// Uses the types that were added after release 0.1. It is compiled and never run. Append to it.
import { createTenancy, type MigrationWarning, tenantId, tenantPolicy } from 'fastify-tenantry'

/** Compiles only while the value fits the type. */
declare function is<T>(value: T): void

is<object[]>([tenantId({ name: 'org_id', type: 'uuid' }), tenantPolicy({ column: 'org_id', type: 'uuid' })])

const tenancy = createTenancy({
  config: { tenants: [{ id: 'acme', tenantColumn: 'org_id', tenantValue: 'org_1' }] },
  catalogPostgres: { password: async () => 'token' },
})

const warnings: MigrationWarning[] = (await tenancy.migrate()).warnings ?? []
is<{ check: string; tenants: string[]; problem: string; fix: string }[]>(warnings)
