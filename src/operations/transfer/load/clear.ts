import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { withPartitions } from '../../../postgres/predicates.js'
import { type PlaceTable, tenantRowsIn } from '../place/tables.js'

/**
 * Deletes the tenant's rows from these tables, whose triggers must be silent. It is one statement, so that foreign keys
 * are checked when all are done. A cascade ignores row security, and the server's own counts give it away.
 */
export async function clearRows(session: AdminSession, tables: readonly PlaceTable[]): Promise<void> {
  if (tables.length === 0) return
  const looks = tables.map((table) => `exists (select from ${tenantRowsIn(session, table)})`)
  const [found] = await session.select<{ hasRows: boolean[] }>(`select array[${looks.join()}] as "hasRows"`)
  const filled = tables.filter((_, index) => found?.hasRows[index])
  if (filled.length === 0) return

  // Postgres deletes nothing from a published table unless it can tell subscribers which row is meant.
  const keyless = await session.query<{ name: string }>(`
    select oid::regclass::text as name from pg_class c
    where oid in (${withPartitions(filled.filter(({ holding }) => holding === 'own'))}) and relkind = 'r'
      and relreplident = 'd' and pg_get_replica_identity_index(oid) is null and exists (select from pg_publication where pubdelete)`)
  await session.run(keyless.map(({ name }) => `alter table ${name} replica identity full`))

  const deletes = filled.map((table, index) => `d${index} as (delete from ${tenantRowsIn(session, table)} returning 1)`)
  const isShared = filled.some(({ holding }) => holding === 'rows')
  const before = await (isShared ? countsToSpareOthers(session) : changeCounts(session))
  const counts = await session.query<{ oid: string; count: string }>(
    `with ${deletes.join()} ${filled.map(({ oid }, index) => `select '${oid}' as oid, count(*)::text as count from d${index}`).join(' union all ')}`,
  )
  await checkOthersSpared(session, before, new Map(counts.map(({ oid, count }) => [oid, Number(count)])))
  if (keyless.length > 0) await session.query('set constraints all immediate')
  await session.run(keyless.map(({ name }) => `alter table ${name} replica identity default`))
}

/** Refuses if more rows of a table were deleted or updated since `before` than `expected` gives for its oid. */
export async function checkOthersSpared(
  session: AdminSession,
  before: ReadonlyMap<string, { count: number }>,
  expected: ReadonlyMap<string | undefined, number>,
): Promise<void> {
  for (const [oid, { name, count }] of await changeCounts(session)) {
    if (count - (before.get(oid)?.count ?? 0) <= (expected.get(oid) ?? 0)) continue
    throw new ProvisioningFailed(
      `Replacing the tenant's rows would also change other rows of ${name}, through a foreign key. Remove the references from those rows first.`,
    )
  }
}

/** What `checkOthersSpared` compares with, for a change to tables that tenants share. */
export async function countsToSpareOthers(session: AdminSession) {
  const [server] = await session.select<{ isCounted: boolean }>(
    `select current_setting('track_counts')::boolean as "isCounted"`,
  )
  if (server?.isCounted) return changeCounts(session)
  throw new ProvisioningFailed(
    "The server has track_counts off, so nothing would show that other tenants' rows are spared. Turn track_counts on.",
  )
}

async function changeCounts(session: AdminSession) {
  const rows = await session.select<{ oid: string; name: string; count: number }>(`
    select root::oid::text as oid, root::text as name, sum(n_tup_del + n_tup_upd) as count
    from pg_stat_xact_user_tables, coalesce(pg_partition_root(relid), relid::regclass) as root
    where n_tup_del + n_tup_upd > 0 group by root`)
  return new Map(rows.map((row) => [row.oid, row]))
}
