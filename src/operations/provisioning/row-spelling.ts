import type { TenantRecord } from '../../config/types.js'
import type { IsolationProblem } from '../../database/isolation/rows/row-fixes.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import type { Queries } from '../../postgres/select.js'
import { hasCode, isLockFailure } from '../../postgres/sqlstates.js'
import { liftRowSecurity } from '../../postgres/tables.js'
import { timings } from '../../timings.js'
import { type RowTable, rowTables, tableWithRowsOf } from './tenant-rows.js'

/*
 * An id is lower-cased, and stored values are not. Rows stored as 'org_2NxQ' are invisible to the tenant of that id
 * until its tenantValue says so. Finding them takes a look past the policies, and an owner under forced row security
 * gets that only by locking the table. So the wait for that lock, and the time that it is held, are short.
 */
const TRIES = 3
const STATEMENT_TIMED_OUT = '57014'

export interface Misspelling extends IsolationProblem {
  id: string
}

/** Looks for rows that hold the id of one of `records` in another case. `all` are the tenants of that database. */
export async function findMisspellings(
  session: AdminSession,
  records: readonly TenantRecord[],
  all: readonly TenantRecord[],
): Promise<{ misspellings: Misspelling[]; unread: string[] }> {
  const taken = new Set(all.map(({ tenantValue }) => tenantValue))
  const suspects = records.filter(({ id, tenantValue }) => tenantValue === id && /[a-z]/.test(id))
  const found = new Map<string, Misspelling>()
  const unread: string[] = []
  for (const column of new Set(suspects.map(({ tenantColumn }) => tenantColumn))) {
    const ids = suspects.filter(({ tenantColumn }) => tenantColumn === column).map(({ id }) => id)
    for (const table of await rowTables(session.sql, column)) {
      if (!/^(?:text|character)/.test(table.column.type)) continue
      const values = await otherSpellings(session, table, ids)
      if (values === undefined) unread.push(table.name)
      for (const value of values ?? []) {
        if (taken.has(value) || found.has(value)) continue
        const id = value.toLowerCase()
        found.set(value, {
          id,
          problem: `Rows of ${table.name} hold ${quote(value)} in ${table.column.name}. Tenant "${id}" does not see them, because its value is "${id}".`,
          fix: `If they are its rows, give the tenant "tenantValue": ${quote(value)}.`,
        })
      }
    }
  }
  return { misspellings: [...found.values()], unread }
}

/** Refuses to adopt or to drop a tenant whose rows would be passed over. */
export async function checkSpelling(
  session: AdminSession,
  record: TenantRecord,
  others: readonly TenantRecord[],
): Promise<void> {
  const { misspellings, unread } = await findMisspellings(session, [record], others)
  const [first] = misspellings
  if (first) throw new ProvisioningFailed(`${first.problem} ${first.fix}`)
  // Rows under its own value show that the value is the right one.
  if (unread.length === 0 || (await tableWithRowsOf(session.sql, record)) !== undefined) return
  const { problem, fix } = unreadProblem(unread)
  throw new ProvisioningFailed(`The tenant has no rows under the value "${record.id}". ${problem} ${fix}`)
}

export function unreadProblem(tables: readonly string[]): IsolationProblem {
  return {
    problem: `Rows that spell a tenant's id in another case could not be looked for in ${tables.join(', ')} without holding up other tenants.`,
    fix: 'Try again when the database is less busy, add an index that starts with the tenant column, or use an "adminConnectionString" whose role has BYPASSRLS.',
  }
}

async function otherSpellings(session: AdminSession, table: RowTable, ids: readonly string[]) {
  try {
    return await session.briefly(() => readPastPolicies(session.sql, table, ids), TRIES)
  } catch (error) {
    if (isLockFailure(error) || hasCode(error, STATEMENT_TIMED_OUT)) return undefined
    throw error
  }
}

async function readPastPolicies(tx: Queries, table: RowTable, ids: readonly string[]): Promise<string[]> {
  const { source, isIndexed, isFiltered } = table
  const column = table.column.name
  if (isFiltered) await tx.unsafe(`set local statement_timeout = ${timings.spellingLockHeldMs}`)
  const restore = await liftRowSecurity(tx, ({ oid }) => oid === table.oid)
  // With an index, this steps from one value to the next, and reads one row for each tenant.
  const values = isIndexed
    ? `(select ${column} from ${source} order by 1 limit 1) union all
      select (select t.${column} from ${source} as t where t.${column} > stored.value order by 1 limit 1)
      from stored where value is not null`
    : `select distinct ${column} from ${source}`
  const rows = await tx.unsafe<{ value: string }[]>(
    `with recursive stored(value) as (${values})
    select value::text as value from stored, lower(value::text collate "C") as folded
    where folded <> value::text collate "C" and folded in (select jsonb_array_elements_text($1::text::jsonb))`,
    [JSON.stringify(ids)],
  )
  await restore()
  return rows.map(({ value }) => value)
}
