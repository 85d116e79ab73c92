import { ProvisioningFailed, quote, withCause } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { OWN_PREFIX } from '../../../postgres/markers.js'
import { explain } from '../../../postgres/sqlstates.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { columnList } from '../place/tables.js'
import { showName } from '../tenant-copy.js'
import type { TablePair } from './match-tables.js'

/*
 * Rows wait in a temporary table when COPY can't put them in place: Postgres refuses COPY where row security applies,
 * and COPY can't rewrite the tenant column.
 */
export const stageOf = ({ to }: TablePair) => `pg_temp.${OWN_PREFIX}stage_${to.oid}`

const columnsOf = ({ to }: TablePair) => (to.columns.length > 0 ? `(${columnList(to)})` : '')

/** Fills `table` with a pair's rows. Postgres's own words for a value that it can't take do not name the table. */
export async function copyInto(session: AdminSession, table: string, pair: TablePair, bytes: AsyncIterable<Buffer>) {
  await session.copyIn(`copy ${table} ${columnsOf(pair)} from stdin`, bytes).catch((error: unknown) => {
    if (session.signal?.aborted) throw error
    throw withCause(new ProvisioningFailed(`Table ${showName(pair.to)} could not be copied: ${explain(error)}`), error)
  })
}

export const isRewritten = ({ from, to }: TablePair) => from.tenantValue !== null && from.tenantValue !== to.tenantValue

export async function stage(session: AdminSession, pair: TablePair, bytes: AsyncIterable<Buffer>): Promise<void> {
  const { from, to } = pair
  await session.query(
    `create temp table ${stageOf(pair)} on commit drop as select ${columnList(to)} from ${to.source} with no data`,
  )
  await copyInto(session, stageOf(pair), pair, bytes)
  if (to.holding !== 'rows') return

  const { tenantColumn } = session.record
  const isOwn = from.tenantValue === null ? 'false' : `${quoteName(tenantColumn)} = ${quoteText(from.tenantValue)}`
  if ((await session.query(`select from ${stageOf(pair)} where (${isOwn}) is not true limit 1`)).length === 0) return
  throw new ProvisioningFailed(
    `Table ${showName(to)} has rows whose ${quote(tenantColumn)} is not the tenant's, so they can't go into a table that tenants share. Correct or delete those rows first.`,
  )
}

/** The statement that puts staged rows in their table, with the new tenant's value in place of the old one's. */
export function insertStaged({ record }: AdminSession, pair: TablePair): string {
  const { from, to } = pair
  const values = to.columns.map(({ name }) => {
    const column = quoteName(name)
    if (name !== record.tenantColumn || from.tenantValue === null || !isRewritten(pair)) return column
    return `case when ${column} = ${quoteText(from.tenantValue)} then ${quoteText(record.tenantValue)} else ${column} end`
  })
  return `insert into ${to.qualified} ${columnsOf(pair)} overriding system value select ${values.join()} from ${stageOf(pair)}`
}

/** Refuses unless a shared table already has every staged row: a tenant's data never changes what all tenants see. */
export async function checkAlreadyThere(session: AdminSession, pair: TablePair): Promise<void> {
  const row = `row(${columnList(pair.to)})::text collate "C"`
  const lacking = `select ${row} from ${stageOf(pair)} except select ${row} from ${pair.to.source} limit 1`
  if ((await session.query(lacking)).length === 0) return
  throw new ProvisioningFailed(
    `Table ${showName(pair.to)} is shared at the new place, and lacks rows that the tenant has in it. Add those rows there first, or give the table tenantId() and tenantPolicy().`,
  )
}
