import { CATALOG_SCHEMA } from '../../../config/checks/names.js'
import type { TenantRecord } from '../../../config/types.js'
import { DRIZZLE_SCHEMA, FORMER_LEDGER, LEDGER, OWN_PREFIX } from '../../../postgres/markers.js'
import { IS_TENANT_SCHEMA } from '../../../postgres/tables.js'
import { quoteText } from '../../../sql/quoting.js'

export const textArray = (texts: readonly string[]) => `array[${texts.map(quoteText).join()}]::text[]`
export const oidArray = (relations: readonly { oid: string }[]) => `'{${relations.map(({ oid }) => oid)}}'::oid[]`

/** A query for the oids of these tables and of all their partitions. */
export const withPartitions = (tables: readonly { oid: string }[]) =>
  `select unnest(${oidArray(tables)}) union select relid::oid from unnest(${oidArray(tables)}) as root, pg_partition_tree(root)`

/**
 * A query for the schemas that a tenant can reach. It gives `space`, which is the oid, `nspname`, the portable `schema`,
 * and `own`: whether what is in it is this tenant's alone.
 */
export function schemasAt({ isolation, schemaName, sharedSchemas }: TenantRecord): string {
  const home = schemaName === undefined ? `coalesce(current_schema(), 'public')` : quoteText(schemaName)
  const reached = {
    database: 'true',
    schema: `n.nspname = any(${textArray([schemaName ?? '', ...sharedSchemas])})`,
    row: `not ${IS_TENANT_SCHEMA}`,
  }
  const own = { database: 'true', schema: `n.nspname = ${home}`, row: 'false' }
  return `
    select n.oid as space, n.nspname, nullif(n.nspname::text, ${home}) as schema, ${own[isolation]} as own
    from pg_namespace n where ${reached[isolation]} and n.nspname !~ '^(pg_|information_schema$)'`
}

export const isOfExtension = (catalog: string, oid: string) =>
  `exists (select from pg_depend d where d.classid = '${catalog}'::regclass and d.objid = ${oid} and d.deptype = 'e')`

/** Ledgers of another name whose entries were copied, and their sequences. */
const FORMER_LEDGERS = `
  select unnest(objoid || array(
    select objid from pg_depend where refclassid = 'pg_class'::regclass and refobjid = objoid and classid = refclassid))
  from pg_description where classoid = 'pg_class'::regclass and objsubid = 0 and description = '${FORMER_LEDGER}'`

/**
 * A query for the application's relations of these `kinds` that a tenant can reach. It gives the columns of pg_class and
 * of `schemasAt`, and `qualified`.
 */
export function relationsAt(record: TenantRecord, kinds = ['r', 'p', 'm', 'S']): string {
  return `
    select c.*, n.*, format('%I.%I', n.nspname, c.relname) as qualified
    from pg_class c join (${schemasAt(record)}) as n on n.space = c.relnamespace
    where c.relkind in (${kinds.map(quoteText).join()})
      and not (n.nspname = '${CATALOG_SCHEMA}' and c.relname in ('catalog', 'tenants', 'reservations'))
      and not ((n.nspname = '${DRIZZLE_SCHEMA}' or n.schema is null) and starts_with(c.relname, '${LEDGER}'))
      and c.oid not in (${FORMER_LEDGERS})
      and not starts_with(c.relname, '${OWN_PREFIX}') and not ${isOfExtension('pg_class', 'c.oid')}`
}
