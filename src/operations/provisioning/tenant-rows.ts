import type { Sql, TransactionSql } from 'postgres'
import type { TenantRecord } from '../../config/types.js'
import { needsCast, valueProblems, valueTypesOf } from '../../database/isolation/rows/row-values.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import { inTransaction, limitLockWaits, lockLedger, PAST_AUTOVACUUM, retryingLocks } from '../../postgres/locks.js'
import { CLOSING_POLICY, DRIZZLE_SCHEMA, OWN_PREFIX, TENANT_SETTING, TRIGGERS_SETTING } from '../../postgres/markers.js'
import type { TenantColumn } from '../../postgres/policies.js'
import {
  barringPolicy,
  DELETE,
  hasAdmittingPolicy,
  IS_BOUND,
  READ,
  USE_TRANSFER_POLICY,
} from '../../postgres/policies.js'
import { IS_TENANT_SCHEMA, withPartitions } from '../../postgres/predicates.js'
import type { Queries } from '../../postgres/select.js'
import { selectOn } from '../../postgres/select.js'
import type { Table } from '../../postgres/tables.js'
import { IS_WHOLE_TABLE, liftRowSecurity, readTables } from '../../postgres/tables.js'
import { quoteText } from '../../sql/quoting.js'
import { timings } from '../../timings.js'

export interface TenantTable extends Table {
  column: TenantColumn
}

export interface RowTable extends TenantTable {
  /** Whether an index starts with the tenant column. */
  isIndexed: boolean
}

/** Whether its policies let this role find and delete all of a tenant's rows, once the setting is made. */
export const showsAllRows = ({ policies, column }: Pick<Table, 'policies' | 'column'>) =>
  [READ, DELETE].every(
    (access) => hasAdmittingPolicy(policies, access, column) && !barringPolicy(policies, access, column),
  )

type RowTenant = Pick<TenantRecord, 'tenantColumn' | 'tenantValue'>

type FindTables = (tx: Queries) => Promise<TenantTable[]>

/** The tables that hold tenants' rows under `column`, with those that a migration has closed. */
export async function rowTables(sql: Queries, column: string): Promise<RowTable[]> {
  const tables = await readTables<{ isBound: boolean; isIndexed: boolean }>(selectOn(sql), {
    tenantColumn: column,
    more: {
      isBound: IS_BOUND,
      isIndexed: `exists (
        select from pg_index i join pg_attribute a on (a.attrelid, a.attnum) = (i.indrelid, i.indkey[0])
        where i.indrelid = c.oid and i.indisvalid and i.indpred is null and a.attname = ${quoteText(column)}
          and pg_index_column_has_property(i.indexrelid, 1, 'orderable'))`,
    },
    where: `${IS_WHOLE_TABLE} and not ${IS_TENANT_SCHEMA}
      and (${IS_BOUND} or exists (select from pg_policy where polrelid = c.oid and polname = '${CLOSING_POLICY}'))`,
  })
  const found = tables.flatMap((table) => (table.column ? { ...table, column: table.column } : []))
  const other = found.length === 0 && tables.find(({ isBound }) => isBound)
  if (!other) return found
  throw new ProvisioningFailed(
    `No table has the tenant column ${quote(column)}, although ${other.name} has a tenant policy. Set "tenantColumn" to the column that the policies use.`,
  )
}

/** Every statement names the tenant itself, because the role may bypass row security. An index can serve it. */
function ownRows({ source, column: { name, type } }: TenantTable): string {
  return `${source} where ${needsCast(type) ? `${name} = $1::text::${type}` : `${name}::text = $1`}`
}

/** Calls `fn` in a transaction that sees every row of the tenant, with the tables that hold tenants' rows. */
function withRowsOf<T>(
  sql: Sql,
  { tenantColumn, tenantValue }: RowTenant,
  fn: (tx: TransactionSql, tables: TenantTable[]) => Promise<T>,
  find: FindTables = (tx) => rowTables(tx, tenantColumn),
): Promise<T> {
  const attempt = async (tx: TransactionSql, isRetry: boolean) => {
    if (isRetry) await tx.unsafe(PAST_AUTOVACUUM)
    await lockLedger(tx, DRIZZLE_SCHEMA)
    const tables = await find(tx)
    // Cast to a number, '01' would name the rows of the tenant '1'.
    const valueTypes = tables.flatMap(({ name, column }) => valueTypesOf(column).map((type) => ({ type, table: name })))
    const [misfit] = valueProblems(tenantValue, valueTypes)
    if (misfit) throw new ProvisioningFailed(`${misfit.problem} ${misfit.fix}`)
    await tx`select set_config(${TENANT_SETTING}, ${tenantValue}, true)`
    await tx.unsafe(USE_TRANSFER_POLICY)
    // Every tenant queues behind a lift that waits for its lock.
    await limitLockWaits(tx, timings.briefLockMs)
    const restore = await liftRowSecurity(tx, ({ oid }) =>
      tables.some((table) => table.oid === oid && !showsAllRows(table)),
    )
    await limitLockWaits(tx, 0)
    const result = await fn(tx, tables)
    await restore()
    return result
  }
  return retryingLocks((isRetry) => inTransaction(sql, (tx) => attempt(tx, isRetry)))
}

/** The name of a table that has a row of the tenant. */
export function tableWithRowsOf(sql: Sql, tenant: RowTenant): Promise<string | undefined> {
  return withRowsOf(sql, tenant, (tx, tables) => firstWithRows(tx, tables, tenant.tenantValue))
}

async function firstWithRows(tx: TransactionSql, tables: TenantTable[], value: string): Promise<string | undefined> {
  for (const table of tables) {
    if ((await tx.unsafe(`select from ${ownRows(table)} limit 1`, [value])).length > 0) return table.name
  }
  return undefined
}

/** Deletes all of a tenant's rows, or none. It fires no trigger, just as dropping a schema fires none. */
export function deleteRowsOf(sql: Sql, tenant: RowTenant, find?: FindTables): Promise<void> {
  const deleteAll = async (tx: TransactionSql, tables: TenantTable[]) => {
    const [counting] = await tx<{ value: string }[]>`select current_setting('track_counts') as value`
    if (counting?.value !== 'on') {
      throw new ProvisioningFailed(
        "The server has track_counts off, so the drop can't prove that it spares other tenants' rows. Turn track_counts on.",
      )
    }
    if ((await firstWithRows(tx, tables, tenant.tenantValue)) === undefined) return
    const restore = await silenceDeletes(tx, tables)
    // A trigger that is left on may write new rows of the tenant, and so may a process that has not heard of the drop.
    for (let round = 1; ; round++) {
      await deleteOnce(tx, tables, tenant.tenantValue)
      const left = await firstWithRows(tx, tables, tenant.tenantValue)
      if (left === undefined) return restore()
      if (round === 3) throw new ProvisioningFailed(`A trigger or a policy keeps rows in ${left} from being deleted.`)
    }
  }
  return withRowsOf(sql, tenant, deleteAll, find)
}

interface DeleteTrigger {
  /** The table that it is on, or whose partition it is on. */
  root: string
  /** It removes large objects, and so is a part of the erasure, or the role may not alter it. */
  isSpared: boolean
  /** A transaction can silence it with a setting, and needs no lock. */
  isGuarded: boolean
  disable: string
  enable: string
}

/** The triggers and rules that would act on a deletion from these tables. */
export function deleteTriggers(sql: Queries, tables: readonly TenantTable[]): Promise<DeleteTrigger[]> {
  return sql.unsafe<DeleteTrigger[]>(`
    select coalesce(pg_partition_root(c.oid), c.oid)::oid::text as root, guarded as "isGuarded",
      unlinks or not pg_has_role(relowner, 'usage') as "isSpared",
      format('alter table only %s disable %s %I', c.oid::regclass, kind, name) as disable,
      format('alter table only %s enable %s %s %I', c.oid::regclass, case state when 'A' then 'always' end, kind, name) as enable
    from (
      select tgrelid, 'trigger', tgname, tgenabled, prosrc ~* 'lo_(unlink|manage)',
        strpos(pg_get_triggerdef(t.oid), '${TRIGGERS_SETTING}') > 0
      from pg_trigger t join pg_proc p on p.oid = tgfoid
      where tgtype & 8 <> 0 and (not tgisinternal or tgconstraint = 0) and not starts_with(tgname, '${OWN_PREFIX}')
      union all
      select ev_class, 'rule', rulename, ev_enabled, false, false from pg_rewrite where ev_type = '4'
    ) as found(relid, kind, name, state, unlinks, guarded) join pg_class c on c.oid = relid
    where relid in (${withPartitions(tables)}) and state in ('O', 'A') order by relid, name`)
}

/** Gives the function that ends the silence. Nobody else can notice it: a table that is altered stays locked. */
async function silenceDeletes(tx: TransactionSql, tables: TenantTable[]): Promise<() => Promise<void>> {
  const loud = (await deleteTriggers(tx, tables)).filter(({ isSpared, isGuarded }) => !isSpared && !isGuarded)
  await tx`select set_config(${TRIGGERS_SETTING}, 'off', true)`
  await limitLockWaits(tx, timings.briefLockMs)
  for (const { disable } of loud) await tx.unsafe(disable)
  await limitLockWaits(tx, 0)
  return async () => {
    for (const { enable } of loud) await tx.unsafe(enable)
  }
}

/**
 * One statement, so that foreign keys are checked when all tables are done, whatever their order or cycles. A cascade
 * or a trigger ignores row security, and what it reaches may be hidden from us: the server's own counts give it away.
 */
async function deleteOnce(tx: TransactionSql, tables: TenantTable[], value: string): Promise<void> {
  const deletes = tables.map((table, index) => `d${index} as (delete from ${ownRows(table)} returning 1)`)
  const counts = tables.map(({ oid }, index) => `select '${oid}' as oid, count(*)::text as count from d${index}`)
  const before = await changeCounts(tx)
  const deleted = await tx.unsafe<{ oid: string; count: string }[]>(
    `with ${deletes.join()} ${counts.join(' union all ')}`,
    [value],
  )
  await tx`set constraints all immediate`
  for (const [oid, { name, count }] of await changeCounts(tx)) {
    const expected = Number(deleted.find((row) => row.oid === oid)?.count ?? 0)
    if (count - (before.get(oid)?.count ?? 0) <= expected) continue
    throw new ProvisioningFailed(
      `Deleting its rows would also change rows of ${name} that are not its own, through a foreign key or a trigger. Nothing was deleted. Remove the references from those rows first.`,
    )
  }
}

async function changeCounts(tx: TransactionSql): Promise<Map<string, { name: string; count: number }>> {
  const rows = await tx<{ oid: string; name: string; count: string }[]>`
    select root::oid::text as oid, root::text as name, sum(n_tup_del + n_tup_upd)::text as count
    from pg_stat_xact_user_tables, coalesce(pg_partition_root(relid), relid::regclass) as root
    where n_tup_del + n_tup_upd > 0 group by root`
  return new Map(rows.map(({ oid, name, count }) => [oid, { name, count: Number(count) }]))
}
