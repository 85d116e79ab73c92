import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { DATABASE_LEDGER } from '../../../postgres/markers.js'
import { IS_BOUND } from '../../../postgres/policies.js'
import { codeOf } from '../../../postgres/sqlstates.js'
import type { Table } from '../../../postgres/tables.js'
import { IS_WHOLE_TABLE, readTables } from '../../../postgres/tables.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { exists } from '../../migrations/ledger.js'
import { isListed, type PortableName, showName } from '../tenant-copy.js'
import { isAtPlace, placeSql } from './relations.js'

/**
 * Whose a table's rows are. `own`: all are the tenant's. `rows`: those that carry its value are. `shared`: every
 * tenant may use all of them. `apart`: the table is no tenant's, and the tenant is not known to use it.
 */
export type Holding = 'own' | 'rows' | 'shared' | 'apart'

/** A table at a tenant's place. A partitioned table stands for all its partitions. */
export interface PlaceTable extends PortableName, Omit<Table, 'schema'> {
  /** Quoted, with its schema. */
  qualified: string
  holding: Holding
  columns: { name: string; type: string }[]
  /** The tenant's value as the tenant column shows it. Null with no such column, or one that can't hold the value. */
  tenantValue: string | null
  /** A policy ties its rows to the tenant setting. */
  isBound: boolean
  /** The tenant column's type, without the length at which a cast would cut a value off. */
  tenantType: string | null
  /** It is the tenant's own, but a load replaces only the rows with the tenant's value, and leaves the built-in ones. */
  isPartial?: boolean
}

interface Details extends Pick<PlaceTable, 'columns' | 'isBound' | 'tenantType'> {
  portableSchema: string | null
  own: boolean
  isReadable: boolean
  hasForeignPartition: boolean
}

type Found = Omit<PlaceTable, 'holding' | 'tenantValue'> & Details

/** The tables at the session's place, in the order of their names. Call it within a transaction. */
export async function readPlaceTables(session: AdminSession): Promise<PlaceTable[]> {
  const { record } = session
  const { own, schema } = placeSql(record)
  const rows = await readTables<Details>(session.select, {
    tenantColumn: record.tenantColumn,
    where: `${IS_WHOLE_TABLE} and ${isAtPlace(record)}`,
    more: {
      own,
      portableSchema: schema,
      columns: `(
        select coalesce(json_agg(json_build_object('name', attname, 'type', format_type(atttypid, atttypmod)) order by attnum), '[]')
        from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = '')`,
      tenantType: `(
        select format_type(atttypid, -1) from pg_attribute
        where attrelid = c.oid and attname = ${quoteText(record.tenantColumn)} and not attisdropped)`,
      isBound: IS_BOUND,
      isReadable: `has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')`,
      hasForeignPartition: `c.relkind = 'p' and exists (
        select from pg_partition_tree(c.oid) join pg_foreign_table on ftrelid = relid)`,
    },
  })
  const named = rows.map(
    (row): Found => ({ ...row, qualified: row.name, schema: row.portableSchema, name: row.relname }),
  )
  const orderOf = ({ schema, name }: Found) => Buffer.from(`${schema ?? ''}\0${name}`)

  const values = new Map<string | null, string | null>([[null, null]])
  const tables: PlaceTable[] = []
  for (const found of named.sort((one, other) => orderOf(one).compare(orderOf(other)))) {
    const { tenantType } = found
    if (tenantType !== null && !values.has(tenantType)) values.set(tenantType, await valueAs(session, tenantType))
    const table = { ...found, holding: holdingOf(session, found), tenantValue: values.get(tenantType) ?? null }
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
export function tenantRowsIn({ record }: AdminSession, { source, holding, isPartial }: PlaceTable): string {
  if (holding !== 'rows' && !isPartial) return source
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
  return tenantType !== null && found.roleOwns ? 'rows' : 'apart'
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
