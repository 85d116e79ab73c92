import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { DATABASE_LEDGER } from '../../../postgres/markers.js'
import { codeOf } from '../../../postgres/sqlstates.js'
import { IS_BOUND } from '../../../postgres/tables.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { exists } from '../../migrations/ledger.js'
import { isListed, type PortableName, showName } from '../tenant-copy.js'
import { relationsAt } from './relations.js'

/**
 * Whose a table's rows are. `own`: all are the tenant's. `rows`: those that carry its value are. `shared`: every
 * tenant may use all of them. `apart`: the table is no tenant's, and the tenant is not known to use it.
 */
export type Holding = 'own' | 'rows' | 'shared' | 'apart'

/** A table at a tenant's place. A partitioned table stands for all its partitions. */
export interface PlaceTable extends PortableName {
  oid: string
  /** Quoted, with its schema. */
  qualified: string
  /** What follows FROM. A parent by inheritance is read alone, as its children are listed too. */
  source: string
  holding: Holding
  columns: { name: string; type: string }[]
  /** The tenant's value as the tenant column shows it. Null with no such column, or one that can't hold the value. */
  tenantValue: string | null
  hasTenantColumn: boolean
  /** A policy ties its rows to the tenant setting. */
  isBound: boolean
  /** Row security applies to this session's role. */
  isFiltered: boolean
  isOwned: boolean
}

interface Found extends Omit<PlaceTable, 'holding' | 'tenantValue' | 'hasTenantColumn'> {
  own: boolean
  tenantType: string | null
  isReadable: boolean
  hasForeignPartition: boolean
}

/** The tables at the session's place, in the order of their names. Call it within a transaction. */
export async function readTables(session: AdminSession): Promise<PlaceTable[]> {
  const { record } = session
  const rows = await session.query<{ found: string }>(`
    select json_build_object(
      'oid', c.oid::text, 'schema', c.schema, 'name', c.relname, 'qualified', c.qualified,
      'source', case c.relkind when 'r' then 'only ' else '' end || c.qualified, 'own', c.own,
      'columns', (
        select coalesce(json_agg(json_build_object('name', attname, 'type', format_type(atttypid, atttypmod)) order by attnum), '[]')
        from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = ''),
      'tenantType', (
        select format_type(atttypid, -1) from pg_attribute
        where attrelid = c.oid and attname = ${quoteText(record.tenantColumn)} and not attisdropped),
      'isBound', ${IS_BOUND}, 'isFiltered', row_security_active(c.oid), 'isOwned', pg_has_role(c.relowner, 'usage'),
      'isReadable', has_schema_privilege(c.relnamespace, 'usage') and has_table_privilege(c.oid, 'select'),
      'hasForeignPartition', c.relkind = 'p' and exists (
        select from pg_partition_tree(c.oid) join pg_foreign_table on ftrelid = relid)
    )::text as found
    from (${relationsAt(record)}) as c where c.relkind in ('r', 'p') and not c.relispartition
    order by c.schema collate "C" nulls first, c.relname`)

  const values = new Map<string | null, string | null>([[null, null]])
  const tables: PlaceTable[] = []
  for (const found of rows.map((row): Found => JSON.parse(row.found))) {
    const { tenantType } = found
    if (tenantType !== null && !values.has(tenantType)) values.set(tenantType, await valueAs(session, tenantType))
    const table = {
      ...found,
      holding: holdingOf(session, found),
      tenantValue: values.get(tenantType) ?? null,
      hasTenantColumn: tenantType !== null,
    }
    if (isTenants(table)) checkCarried(table, found)
    tables.push(table)
  }
  return tables
}

export const isTenants = ({ holding }: PlaceTable) => holding === 'own' || holding === 'rows'

/**
 * Whether the place is a schema in a database that `row` tenants use too. Their isolation checks read the policies of
 * every table there, and would wait for any lock that keeps readers out. So such a schema is loaded as shared tables are.
 */
export async function isBesideRows({ sql, record }: AdminSession): Promise<boolean> {
  return record.isolation === 'schema' && (await exists(sql, DATABASE_LEDGER))
}

/** What follows FROM to give the tenant's rows alone. It names the tenant, because the role may bypass row security. */
export function tenantRowsIn({ record }: AdminSession, { source, holding }: PlaceTable): string {
  if (holding !== 'rows') return source
  return `${source} where ${quoteName(record.tenantColumn)} = ${quoteText(record.tenantValue)}`
}

export const columnList = ({ columns }: Pick<PlaceTable, 'columns'>) =>
  columns.map(({ name }) => quoteName(name)).join()

function holdingOf({ record }: AdminSession, found: Found): Holding {
  const { own, tenantType, isBound, isReadable } = found
  if (own) return 'own'
  if (tenantType !== null && isBound) return 'rows'
  if (record.isolation === 'schema' || isListed(found, record.sharedTables)) return isReadable ? 'shared' : 'apart'
  // Such as an audit trail that only a trigger writes.
  return tenantType !== null && found.isOwned ? 'rows' : 'apart'
}

function checkCarried(table: PlaceTable, { isReadable, hasForeignPartition, tenantType }: Found): void {
  const refuse = (why: string) => new ProvisioningFailed(`Table ${showName(table)} can't be carried: ${why}`)
  if (!isReadable) throw refuse('the role may not read it. Set "adminConnectionString" to the role that owns it.')
  if (hasForeignPartition) throw refuse('one of its partitions is a foreign table. Detach that partition first.')
  if (table.holding === 'rows' && table.tenantValue === null) {
    throw refuse(`its tenant column, of type ${tenantType}, can't hold the tenant's value. Set "tenantValue".`)
  }
}

/** A UUID or a number may be written in several ways, and Postgres shows it in one. */
async function valueAs(session: AdminSession, type: string): Promise<string | null> {
  const { tenantValue } = session.record
  if (type === 'text') return tenantValue
  try {
    const cast = `select (${quoteText(tenantValue)}::${type})::text as value`
    const [row] = await session.undone(() => session.query<{ value: string }>(cast))
    return row?.value ?? null
  } catch (error) {
    if (/^2[23]/.test(String(codeOf(error)))) return null
    throw error
  }
}
