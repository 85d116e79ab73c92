import type { Sql, TransactionSql } from 'postgres'
import { ProvisioningFailed } from '../errors.js'
import { inTransaction } from './connection.js'
import { DRIZZLE_SCHEMA, lock } from './ledger.js'
import { IS_BOUND, IS_TENANT_SCHEMA, liftRowSecurity, setTenant } from './row-security.js'

interface RowTable {
  oid: string
  name: string
  /** What follows FROM. A parent by inheritance is read alone, as its children are listed too. */
  source: string
  /** Whether its policies show this role all of a tenant's rows once the setting is made. */
  plain: boolean
}

/** Every statement names the tenant itself, because the role may bypass row security. */
const OWN_ROWS = 'where tenant_id::text = $1'

/** Calls `fn` in a transaction that sees every row of the tenant, with the tables that hold tenants' rows. */
function withRowsOf<T>(sql: Sql, id: string, fn: (tx: TransactionSql, tables: RowTable[]) => Promise<T>): Promise<T> {
  return inTransaction(sql, async (tx) => {
    await lock(tx, DRIZZLE_SCHEMA)
    const tables = await tx.unsafe<RowTable[]>(`
      select c.oid::text as oid, format('%I.%I', n.nspname, c.relname) as name,
        format('%s %I.%I', case c.relkind when 'r' then 'only' end, n.nspname, c.relname) as source,
        not exists (
          select from pg_policy p where p.polrelid = c.oid
            and not (p.polpermissive and p.polcmd = '*' and p.polroles = '{0}'
              and coalesce(pg_get_expr(p.polqual, c.oid) !~ ' AND ', false))
        ) as plain
      from pg_class c join pg_namespace n on n.oid = c.relnamespace
      where c.relkind in ('r', 'p') and not c.relispartition and not ${IS_TENANT_SCHEMA} and ${IS_BOUND}
        and exists (select from pg_attribute a where a.attrelid = c.oid and a.attname = 'tenant_id')
      order by c.oid`)
    await setTenant(tx, id)
    const restore = await liftRowSecurity(tx, ({ oid }) => tables.some((table) => table.oid === oid && !table.plain))
    const result = await fn(tx, tables)
    await restore()
    return result
  })
}

/** The name of a table that has a row of the tenant. */
export function tableWithRowsOf(sql: Sql, id: string): Promise<string | undefined> {
  return withRowsOf(sql, id, (tx, tables) => firstWithRows(tx, tables, id))
}

async function firstWithRows(tx: TransactionSql, tables: RowTable[], id: string): Promise<string | undefined> {
  for (const { name, source } of tables) {
    if ((await tx.unsafe(`select from ${source} ${OWN_ROWS} limit 1`, [id])).length > 0) return name
  }
  return undefined
}

/** Deletes all of a tenant's rows, or none. */
export function deleteRowsOf(sql: Sql, id: string): Promise<void> {
  return withRowsOf(sql, id, async (tx, tables) => {
    const [counting] = await tx<{ value: string }[]>`select current_setting('track_counts') as value`
    if (counting?.value !== 'on') {
      throw new ProvisioningFailed("With track_counts off, it can't be shown that no other tenant's row is touched.")
    }
    // A trigger may write new rows of the tenant, such as an audit trail of this very deletion.
    for (let round = 0; ; round++) {
      const left = await firstWithRows(tx, tables, id)
      if (left === undefined) return
      if (round === 3) throw new ProvisioningFailed(`A trigger or a policy keeps rows in ${left} from being deleted.`)
      await deleteOnce(tx, tables, id)
    }
  })
}

/**
 * One statement, so that foreign keys are checked when all tables are done, whatever their order or cycles. A cascade
 * or a trigger ignores row security, and what it reaches may be hidden from us: the server's own counts give it away.
 */
async function deleteOnce(tx: TransactionSql, tables: RowTable[], id: string): Promise<void> {
  const deletes = tables.map(({ source }, index) => `d${index} as (delete from ${source} ${OWN_ROWS} returning 1)`)
  const counts = tables.map(({ oid }, index) => `select '${oid}' as oid, count(*)::text as count from d${index}`)
  const before = await changeCounts(tx)
  const deleted = await tx.unsafe<{ oid: string; count: string }[]>(
    `with ${deletes.join()} ${counts.join(' union all ')}`,
    [id],
  )
  await tx`set constraints all immediate`
  for (const [oid, { name, count }] of await changeCounts(tx)) {
    const expected = Number(deleted.find((row) => row.oid === oid)?.count ?? 0)
    if (count - (before.get(oid)?.count ?? 0) <= expected) continue
    throw new ProvisioningFailed(
      `Deleting its rows would also change rows of ${name} that are not its own, through a foreign key or a trigger. Nothing was deleted. Part those rows from the tenant's first.`,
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
