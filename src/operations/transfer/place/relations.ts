import { CATALOG_SCHEMA } from '../../../config/checks/names.js'
import type { TenantRecord } from '../../../config/types.js'
import { DRIZZLE_SCHEMA, FORMER_LEDGER, LEDGER, OWN_PREFIX } from '../../../postgres/markers.js'
import {
  IS_TENANT_SCHEMA,
  IS_USER_SCHEMA,
  isOfExtension,
  nameArray,
  QUALIFIED,
  RELATIONS,
} from '../../../postgres/predicates.js'
import { quoteText } from '../../../sql/quoting.js'

/**
 * Expressions on pg_namespace `n`: whether the tenant `reaches` it, whether what is in it is the tenant's `own`, and the
 * `schema` of a portable name.
 */
export function placeSql({ isolation, schemaName, sharedSchemas }: TenantRecord) {
  const home = schemaName === undefined ? `coalesce(current_schema(), 'public')` : quoteText(schemaName)
  const [reaches, own] = {
    database: ['true', 'true'] as const,
    schema: [`n.nspname = any(${nameArray([schemaName ?? '', ...sharedSchemas])})`, `n.nspname = ${home}`] as const,
    row: [`not ${IS_TENANT_SCHEMA}`, 'false'] as const,
  }[isolation]
  return { reaches: `${reaches} and ${IS_USER_SCHEMA}`, own, schema: `nullif(n.nspname::text, ${home})` }
}

/** A query for the schemas that a tenant can reach. It gives `space`, which is the oid, `nspname`, `schema` and `own`. */
export function schemasAt(record: TenantRecord): string {
  const { reaches, own, schema } = placeSql(record)
  return `select n.oid as space, n.nspname, ${schema} as schema, ${own} as own from pg_namespace n where ${reaches}`
}

/** Ledgers of another name whose entries were copied, and their sequences. */
const FORMER_LEDGERS = `
  select unnest(objoid || array(
    select objid from pg_depend where refclassid = 'pg_class'::regclass and refobjid = objoid and classid = refclassid))
  from pg_description where classoid = 'pg_class'::regclass and objsubid = 0 and description = '${FORMER_LEDGER}'`

/** A condition on pg_class `c` and pg_namespace `n`: the tenant can reach it, and it is not the package's own. */
export function isAtPlace(record: TenantRecord): string {
  const { reaches, schema } = placeSql(record)
  return `${reaches} and not (n.nspname = '${CATALOG_SCHEMA}' and c.relname in ('catalog', 'tenants', 'reservations'))
    and not ((n.nspname = '${DRIZZLE_SCHEMA}' or ${schema} is null) and starts_with(c.relname, '${LEDGER}'))
    and c.oid not in (${FORMER_LEDGERS}) and not starts_with(c.relname, '${OWN_PREFIX}')`
}

/** A query for those relations of these `kinds`. It gives the columns of pg_class, `schema`, `own` and `qualified`. */
export function relationsAt(record: TenantRecord, kinds = ['r', 'p', 'm', 'S']): string {
  const { own, schema } = placeSql(record)
  return `
    select c.*, ${schema} as schema, ${own} as own, ${QUALIFIED} as qualified from ${RELATIONS}
    where c.relkind in (${kinds.map(quoteText).join()}) and ${isAtPlace(record)} and not ${isOfExtension('pg_class', 'c.oid')}`
}

/** A query for the `schema` and `name` of the tenant's own materialized views that hold rows. */
export const populatedViewsAt = (record: TenantRecord) =>
  `select schema, relname::text as name from (${relationsAt(record, ['m'])}) as c where own and relispopulated order by oid`
