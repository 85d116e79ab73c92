import { is } from 'drizzle-orm'
import {
  getMaterializedViewConfig,
  getTableConfig,
  getViewConfig,
  PgMaterializedView,
  PgTable,
  PgView,
} from 'drizzle-orm/pg-core'
import type { Sql } from 'postgres'
import type { TenantRecord } from '../config/types.js'
import { quote } from '../errors.js'
import { quoteName, quoteText } from '../sql/quoting.js'
import { type Select, selectOn } from './catalog-query.js'
import { checkRows, type IsolationProblem } from './row-checks.js'
import type { DrizzleSchema } from './types.js'

export type { IsolationProblem }

/** Why the tenant's isolation would not hold on this connection, which must be as the tenant's own role. */
export function checkIsolation(sql: Sql, record: TenantRecord, schema?: DrizzleSchema): Promise<IsolationProblem[]> {
  return findProblems(selectOn(sql), record, schema)
}

export async function findProblems(
  select: Select,
  record: TenantRecord,
  schema?: DrizzleSchema,
): Promise<IsolationProblem[]> {
  if (record.isolation === 'database') return []
  if (record.isolation === 'row') return checkRows(select, record.sharedTables)
  return [...(await checkSchema(select, record.schemaName ?? '')), ...checkQualified(schema, record.sharedSchemas)]
}

/** Postgres skips a schema in the search path that is missing or forbidden, and goes on to the shared ones. */
async function checkSchema(select: Select, name: string): Promise<IsolationProblem[]> {
  const [found] = await select<{ usable: boolean; role: string }>(
    `select has_schema_privilege(oid, 'USAGE') as usable, quote_ident(current_user) as role
     from pg_catalog.pg_namespace where nspname = ${quoteText(name)}`,
  )
  const schema = quoteName(name)
  if (!found) {
    return [{ problem: `Schema ${schema} does not exist.`, fix: `Run "tenantry migrate", or CREATE SCHEMA ${schema};` }]
  }
  if (found.usable) return []
  const { role } = found
  return [{ problem: `Role ${role} may not use schema ${schema}.`, fix: `GRANT USAGE ON SCHEMA ${schema} TO ${role};` }]
}

/** drizzle writes the schema of a `pgSchema()` table into every query, so the search path doesn't apply to it. */
function checkQualified(schema: DrizzleSchema | undefined, sharedSchemas: readonly string[]): IsolationProblem[] {
  return Object.values(schema ?? {}).flatMap((value) => {
    const relation = configOf(value)
    if (!relation?.schema || sharedSchemas.includes(relation.schema)) return []
    return {
      problem: `${quoteName(relation.schema)}.${quoteName(relation.name)} is declared with pgSchema(), so every tenant would use the same one.`,
      fix: `Declare it with pgTable(), or add ${quote(relation.schema)} to "sharedSchemas".`,
    }
  })
}

function configOf(value: unknown): { schema: string | undefined; name: string } | undefined {
  if (is(value, PgTable)) return getTableConfig(value)
  if (is(value, PgView)) return getViewConfig(value)
  return is(value, PgMaterializedView) ? getMaterializedViewConfig(value) : undefined
}
