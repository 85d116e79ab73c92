import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { isLockFailure } from '../../../postgres/sqlstates.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { showName } from '../tenant-copy.js'
import type { TablePair } from './match-tables.js'
import { stageOf } from './staging.js'

/** Few enough to look up in a few hundredths of a second, which is how long the table may be locked. */
const PAGES_AT_ONCE = 100
/** The most that fit a page of the usual size. */
const ROWS_PER_PAGE = 291

export interface CrossingKey {
  name: string
  columns: string[]
}

/** The unique keys of plain columns that span tenants. Postgres itself refuses a collision in any other kind. */
export async function crossingKeys(session: AdminSession, { to }: TablePair): Promise<CrossingKey[]> {
  if (to.holding !== 'rows') return []
  const keys = await session.query<{ name: string; columns: string }>(`
    select c.relname::text as name, (
      select json_agg(attname) from pg_attribute
      where attrelid = indrelid and attnum = any((indkey::int2[])[0:indnkeyatts - 1]))::text as columns
    from pg_index join pg_class c on c.oid = indexrelid
    where indrelid = ${to.oid} and indisunique and indexprs is null and indpred is null order by 1`)
  const isCopied = (column: string) =>
    column !== session.record.tenantColumn && to.columns.some((c) => c.name === column)
  return keys
    .map(({ name, columns }): CrossingKey => ({ name, columns: JSON.parse(columns) }))
    .filter(({ columns }) => columns.every(isCopied))
}

/** Refuses staged rows whose keys another tenant has, before a row is inserted or a sequence raised. */
export async function checkCollisions(session: AdminSession, pair: TablePair): Promise<void> {
  const { to } = pair
  const keys = await crossingKeys(session, pair)
  if (keys.length === 0) return
  const { tenantColumn, tenantValue } = session.record
  const [size] = await session.query<{ pages: number; version: number }>(`
    select (pg_relation_size('${stageOf(pair)}') / current_setting('block_size')::int)::int as pages,
      current_setting('server_version_num')::int as version`)
  for (let page = 0; page < (size?.pages ?? 0); page += PAGES_AT_ONCE) {
    const lookUps = keys.map(({ columns }, index) => {
      const same = columns.map(quoteName).map((column) => `theirs.${column} = ours.${column}`)
      // OFFSET keeps this an index look-up for each row, rather than a scan of the whole table for each batch.
      return `(select ${index} as key from ${stageOf(pair)} as ours
        where ${isInBatch(page, size?.version ?? 0)} and exists (
          select from ${to.source} as theirs where ${same.join(' and ')}
            and theirs.${quoteName(tenantColumn)} is distinct from ${quoteText(tenantValue)} offset 0) limit 1)`
    })
    const lookUp = async () => {
      if (to.isFiltered) await session.query(`alter table ${to.qualified} no force row level security`)
      return session.query<{ key: number }>(lookUps.join(' union all '))
    }
    try {
      const [found] = await session.brieflyUndone(lookUp, 2)
      if (found) throw collision(showName(to), keys[found.key]?.name ?? '')
    } catch (error) {
      // A long transaction has the table. The insert finds a collision just as surely, only later.
      if (isLockFailure(error)) return
      throw error
    }
  }
}

/** Before Postgres 14, a range of row ids is found by reading the whole table, and only a list of them directly. */
function isInBatch(page: number, version: number): string {
  const end = page + PAGES_AT_ONCE
  if (version >= 140_000) return `ours.ctid >= '(${page},0)' and ours.ctid < '(${end},0)'`
  return `ours.ctid = any(array(select format('(%s,%s)', page, line)::tid
    from generate_series(${page}, ${end - 1}) as page, generate_series(1, ${ROWS_PER_PAGE}) as line))`
}

export function collision(table: string, key: string): Error {
  return new ProvisioningFailed(
    `Table ${table} has a row whose key ${quote(key)} another tenant already uses at the new place, and rows are never renumbered. Add the tenant column to that key, or choose another database or isolation.`,
  )
}
