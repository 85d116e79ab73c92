import type { TenantRecord } from '../../config/types.js'
import { quote } from '../../errors.js'
import type { Select } from '../../postgres/select.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import { locationOf } from '../drizzle-schema.js'
import type { DrizzleSchema } from '../types.js'
import { checkRows, type Inspection } from './rows/row-checks.js'
import { describeProblems, fixOf, type IsolationProblem, note } from './rows/row-fixes.js'
import { valueProblems } from './rows/row-values.js'

export { describeProblems, type IsolationProblem, valueProblems }

/**
 * Everything that is wrong with the tenant's isolation on this connection, which must be as the tenant's own role.
 * That includes relations which a migration closed, though they don't keep the tenant from being served.
 */
export async function checkIsolation(
  select: Select,
  record: TenantRecord,
  schema?: DrizzleSchema,
): Promise<IsolationProblem[]> {
  const { problems, closed, valueTypes } = await inspectIsolation(select, record, schema)
  return [...problems, ...closed, ...valueProblems(record.tenantValue, valueTypes)]
}

/** It does not depend on `tenantValue`, so tenants can share it. Each must then pass `valueProblems` on its own. */
export async function inspectIsolation(
  select: Select,
  record: TenantRecord,
  schema?: DrizzleSchema,
): Promise<Inspection> {
  const { isolation, schemaName = '', sharedSchemas } = record
  if (isolation === 'row') return checkRows(select, record)
  const problems =
    isolation === 'schema' ? [...(await checkSchema(select, schemaName)), ...checkQualified(schema, sharedSchemas)] : []
  return { problems, closed: [], valueTypes: [] }
}

/** Postgres skips a schema in the search path that is missing or forbidden, and goes on to the shared ones. */
async function checkSchema(select: Select, name: string): Promise<IsolationProblem[]> {
  const [found] = await select<{ usable: boolean | null; role: string }>(
    `select quote_ident(current_user) as role,
      (select has_schema_privilege(oid, 'USAGE') from pg_catalog.pg_namespace where nspname = ${quoteText(name)}) as usable`,
  )
  if (found?.usable) return []
  const role = found?.role
  const schema = quoteName(name)
  if (found?.usable === null) {
    const fix = fixOf(
      note('Run "tenantry migrate", which makes the schema and its tables. To make an empty one by hand:'),
      `CREATE SCHEMA ${schema}`,
      `GRANT USAGE ON SCHEMA ${schema} TO ${role}`,
    )
    return [{ problem: `Schema ${schema} does not exist.`, fix }]
  }
  return [
    { problem: `Role ${role} may not use schema ${schema}.`, fix: fixOf(`GRANT USAGE ON SCHEMA ${schema} TO ${role}`) },
  ]
}

/** drizzle writes the schema of a `pgSchema()` table into every query, so the search path doesn't apply to it. */
function checkQualified(schema: DrizzleSchema | undefined, sharedSchemas: readonly string[]): IsolationProblem[] {
  return Object.values(schema ?? {}).flatMap((value) => {
    const relation = locationOf(value)
    if (!relation?.schema || sharedSchemas.includes(relation.schema)) return []
    return {
      problem: `${quoteName(relation.schema)}.${quoteName(relation.name)} is declared with pgSchema(), so every tenant would use the same one.`,
      fix: `Declare it with pgTable(), or add ${quote(relation.schema)} to "sharedSchemas".`,
    }
  })
}
