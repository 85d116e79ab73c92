import { is, sql } from 'drizzle-orm'
import { getTableConfig, PgTable, pgPolicy, text } from 'drizzle-orm/pg-core'
import type { DrizzleSchema } from './types.js'

export const TENANT_SETTING = 'tenantry.tenant_id'

/** Null with no tenant, and so equal to nothing. The bare setting reads as '' once a transaction has used it. */
export const CURRENT_TENANT = `nullif(current_setting('${TENANT_SETTING}', true), '')`

/**
 * The `tenant_id` column of a table for `row` isolation. It fills itself in.
 *
 * @example
 * const notes = pgTable('notes', { id: serial().primaryKey(), tenantId: tenantId() }, () => [tenantPolicy()])
 */
export function tenantId() {
  return text('tenant_id').notNull().default(sql.raw(CURRENT_TENANT))
}

/** The row-level security policy that lets a tenant read and write only the rows that carry its `tenant_id`. */
export function tenantPolicy() {
  const isOwnRow = sql.raw(`tenant_id = ${CURRENT_TENANT}`)
  return pgPolicy('tenant_isolation', { as: 'permissive', for: 'all', using: isOwnRow, withCheck: isOwnRow })
}

export function hasTenantColumn(schema: DrizzleSchema | undefined): boolean {
  return Object.values(schema ?? {}).some(
    (table) =>
      is(table, PgTable) &&
      getTableConfig(table).columns.some(({ name }) => name === 'tenant_id' || name === 'tenantId'),
  )
}
