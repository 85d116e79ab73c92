import type { TenantRecord } from '../../../config/types.js'
import { LEDGER } from '../../../postgres/markers.js'
import { isOfExtension } from '../../../postgres/predicates.js'
import type { Select } from '../../../postgres/select.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { locationOf } from '../../drizzle-schema.js'
import type { DrizzleSchema } from '../../types.js'
import { fixOf, type IsolationProblem, note } from '../rows/row-fixes.js'

/**
 * The tables and views that a `schema` tenant lacks, and that its search path then finds in a shared schema.
 * A name is taken for a tenant's own if another tenant's schema has it, or if drizzle's schema declares it with no
 * `pgSchema()`. Any other is meant to be shared.
 */
export async function missingTables(
  select: Select,
  record: TenantRecord,
  declared?: DrizzleSchema,
): Promise<IsolationProblem[]> {
  const { schemaName = '', sharedSchemas } = record
  if (sharedSchemas.length === 0) return []
  const shared = sharedSchemas.map(quoteText).join(', ')
  // pg_class has no index that leads from a schema to its relations, and pg_depend has.
  const found = await select<{ schema: string; name: string; model: string | null }>(`
    select n.nspname as schema, c.relname as name, sibling.nspname as model
    from pg_catalog.pg_namespace n
    join pg_catalog.pg_depend d on d.refclassid = 'pg_catalog.pg_namespace'::regclass and d.refobjid = n.oid
      and d.classid = 'pg_catalog.pg_class'::regclass
    join pg_catalog.pg_class c on c.oid = d.objid
    join pg_catalog.pg_namespace own on own.nspname = ${quoteText(schemaName)}
    left join lateral (
      select other.nspname from pg_catalog.pg_class twin join pg_catalog.pg_namespace other on other.oid = twin.relnamespace
      where twin.relname = c.relname and other.nspname not in (${shared}, 'drizzle') and (
        starts_with(other.nspname, 'tenant_')
        or exists (select from pg_catalog.pg_class where relname = '${LEDGER}' and relnamespace = other.oid)
      )
      limit 1
    ) as sibling on true
    where n.nspname in (${shared}) and has_schema_privilege(n.oid, 'USAGE')
      and c.relkind in ('r', 'p', 'v', 'm', 'f') and c.relname <> '${LEDGER}' and not ${isOfExtension('pg_class', 'c.oid')}
      and not exists (select from pg_catalog.pg_class where relname = c.relname and relnamespace = own.oid)
    order by 1, 2`)
  const unqualified = new Set(found.length > 0 ? Object.values(declared ?? {}).map(unqualifiedName) : [])
  return found.flatMap(({ schema, name, model }) => {
    if (model === null && !unqualified.has(name)) return []
    const reason = model === null ? 'it is declared with no pgSchema()' : `${quoteName(model)} has one`
    const stray = `${quoteName(schema)}.${quoteName(name)}`
    return {
      problem: `The tenant's schema has no ${quoteName(name)}, although ${reason}. So its statements use ${stray}, which tenants share.`,
      fix: fixOf(
        note('Run "tenantry migrate" if the tenant is behind, and look in the shared one for rows that are its own.'),
        note('If tenants are meant to share it, move it to a schema for that purpose, and declare it with pgSchema().'),
        note('If they are not, move it out of their search path:'),
        'CREATE SCHEMA IF NOT EXISTS unshared',
        `ALTER TABLE ${stray} SET SCHEMA unshared`,
      ),
    }
  })
}

function unqualifiedName(value: unknown): string | undefined {
  const location = locationOf(value)
  return location?.schema ? undefined : location?.name
}
