import { CATALOG_SCHEMA } from '../../../config/checks/names.js'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { LEDGER, OWN_PREFIX, TRANSFER_SETTING } from '../../../postgres/markers.js'
import { ownerUrl } from '../../../postgres/places.js'
import {
  IS_FORMER_LEDGER,
  IS_TENANT_SCHEMA,
  IS_USER_SCHEMA,
  isOfExtension,
  QUALIFIED,
  RELATIONS,
} from '../../../postgres/predicates.js'
import { explain, isLockFailure } from '../../../postgres/sqlstates.js'
import { IS_WHOLE_TABLE } from '../../../postgres/tables.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import { timings } from '../../../timings.js'
import { type PortableName, showName, showNames } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { isRefusal } from './refusals.js'
import { placeSql } from './relations.js'
import { type PlaceTable, tenantRowsIn } from './tables.js'

/*
 * A checksum is read through the same role and policies as the copy, so it can't see what both miss. Here the tenant's
 * own role lists the tables that it may read, and counts their rows under its own settings. The copy must have as many.
 *
 * The tenant goes on writing, so its session takes over the copy's snapshot. Where it can't, it counts only rows that
 * were written before that snapshot and are still there. The snapshot has all of those, so no write raises an alarm.
 */

const TABLES_AT_ONCE = 50

interface Readable extends PortableName {
  oid: string
  source: string
}

interface Count {
  /** All that the tenant reads, and those among them that carry its value. */
  rows: number
  own: number
}

/** What the copy's side knows, so that the tenant's side can be asked while the snapshot is open, or after it. */
export interface Expectation {
  /** By oid. `rows` is missing for a table that is read whole and past all policies, where nothing can hide a row. */
  copied: Map<string, { table: PlaceTable; rows: number | undefined }>
  /** The oids of the tables that the copy names as left out. */
  named: Set<string>
  /** Every transaction before this one had ended when the snapshot was taken. */
  horizon: string
}

export async function expectationOf(
  session: AdminSession,
  all: PlaceTable[],
  read: PlaceTable[],
): Promise<Expectation> {
  const narrowed = read.filter(({ holding, isFiltered }) => holding === 'rows' || isFiltered)
  const counts = await countEach(
    session,
    narrowed,
    (table) => `count(*) as rows, 0 as own from ${tenantRowsIn(session, table)}`,
  )
  const [now] = await session.query<{ horizon: string }>(
    'select (txid_snapshot_xmin(txid_current_snapshot()) % 4294967296)::text as horizon',
  )
  return {
    copied: new Map(read.map((table) => [table.oid, { table, rows: counts.get(table.oid)?.rows }])),
    named: new Set(all.map(({ oid }) => oid)),
    horizon: now?.horizon ?? '3',
  }
}

/**
 * Refuses a copy that lacks rows of the tenant, and names what else the tenant reads. Gives the oids of the copied
 * tables in which it reads rows that are not its own. `snapshot` is the copy's session, while its transaction is open.
 */
export async function checkAsTenant(
  transfer: Transfer,
  source: Pick<AdminSession, 'record' | 'signal'>,
  expected: Expectation,
  snapshot?: AdminSession,
): Promise<Set<string>> {
  const found = await readAsTenant(transfer, source, expected, snapshot)
  const partial: PlaceTable[] = []
  const leftOut: Readable[] = []
  for (const { rows, own, ...readable } of found) {
    const copied = expected.copied.get(readable.oid)
    if (copied === undefined) {
      if (rows > 0) leftOut.push(readable)
    } else if (own > (copied.rows ?? own)) {
      throw new ProvisioningFailed(
        `The tenant reads ${own} rows of table ${showName(copied.table)}, and the role that copies them finds only ${copied.rows}. A policy hides the others from it. Set "adminConnectionString" to a role with BYPASSRLS.`,
      )
    } else if (rows > own) partial.push(copied.table)
  }
  if (leftOut.length > 0) {
    transfer.warn(
      `The tenant can read these tables, which lie outside its data, so their rows were not copied: ${showNames(leftOut)}.`,
    )
  }
  if (partial.length > 0) {
    transfer.warn(
      `The tenant also reads rows of ${showNames(partial)} that don't carry its value, such as built-in ones. They were not copied, so a new place has only those that the migrations put there.`,
    )
  }
  return new Set(partial.map(({ oid }) => oid))
}

async function readAsTenant(
  { sessions, warn }: Transfer,
  { record, signal }: Pick<AdminSession, 'record' | 'signal'>,
  expected: Expectation,
  snapshot: AdminSession | undefined,
): Promise<(Readable & Count)[]> {
  // A migration that waits for the snapshot's locks would keep this waiting, and the snapshot with it.
  const settings = [`set local ${TRANSFER_SETTING} = ''`, `set local lock_timeout = ${timings.structureLockMs}`]
  if (snapshot && ownerUrl(record) === record.connectionString) {
    return snapshot.undone(() => snapshot.run(settings).then(() => countReadable(snapshot, expected, 'true')))
  }
  const [exported] = (await snapshot?.query<{ id: string }>('select pg_export_snapshot() as id')) ?? []
  const read = (session: AdminSession, first: string[], isInSnapshot: string) =>
    session.transaction(() => countReadable(session, expected, isInSnapshot), 'repeatable read, read only', [
      ...first,
      ...settings,
    ])
  try {
    return await sessions.open({ record, url: record.connectionString, signal }, async (session) => {
      const older = () => read(session, [], `age(xmin) > age('${expected.horizon}'::xid)`)
      if (exported === undefined) return older()
      return read(session, [`set transaction snapshot ${quoteText(exported.id)}`], 'true').catch((error: unknown) => {
        if (!isRefusal(error)) throw error
        return older()
      })
    })
  } catch (error) {
    if (signal?.aborted || isLockFailure(error)) throw error
    warn(
      `The copy was not compared with what the tenant itself reads, because its own role could not read: ${explain(error)}`,
    )
    return []
  }
}

async function countReadable(session: AdminSession, { copied, named }: Expectation, isInSnapshot: string) {
  const { isolation, tenantColumn, tenantValue } = session.record
  const { own, schema, reaches } = placeSql(session.record)
  // One role may have the rights to every tenant's schema. The guards on its statements keep it out of them.
  const isOthers = {
    database: 'false',
    row: IS_TENANT_SCHEMA,
    schema: `(${IS_TENANT_SCHEMA} or n.nspname = 'public' or starts_with(n.nspname, 'tenant_')) and not (${own} or ${reaches})`,
  }[isolation]
  const readable = await session.select<Readable>(`
    select c.oid::text as oid, ${schema} as schema, c.relname as name,
      case c.relkind when 'r' then 'only ' else '' end || ${QUALIFIED} as source
    from ${RELATIONS}
    where n.oid = any(array(
        select n.oid from pg_namespace n
        where ${IS_USER_SCHEMA} and n.nspname <> '${CATALOG_SCHEMA}' and has_schema_privilege(n.oid, 'usage') and not (${isOthers})))
      and ${IS_WHOLE_TABLE} and has_any_column_privilege(c.oid, 'select') and not ${isOfExtension('pg_class', 'c.oid')}
      and not starts_with(c.relname, '${LEDGER}') and not starts_with(c.relname, '${OWN_PREFIX}') and not ${IS_FORMER_LEDGER}
    order by 2, 3`)
  const asked = readable.filter(({ oid }) => (copied.has(oid) ? copied.get(oid)?.rows !== undefined : !named.has(oid)))
  const counts = await countEach(session, asked, ({ oid, source }) => {
    const table = copied.get(oid)?.table
    const rows = `${source} where ${isInSnapshot}`
    if (table === undefined) return `count(*) as rows, 0 as own from (select from ${rows} limit 1) as one`
    const isOwn = table.holding === 'rows' ? `${quoteName(tenantColumn)} = ${quoteText(tenantValue)}` : 'true'
    return `count(*) as rows, count(*) filter (where ${isOwn}) as own from ${rows}`
  })
  return asked.flatMap((table) => {
    const count = counts.get(table.oid)
    return count ? { ...table, ...count } : []
  })
}

/** A table that the role can't count is left out, such as one whose policy needs a setting that only a request makes. */
async function countEach<T extends { oid: string }>(
  session: AdminSession,
  tables: readonly T[],
  counting: (table: T) => string,
) {
  const counts = new Map<string, Count>()
  async function count(some: readonly T[]): Promise<void> {
    const query = some.map((table) => `select '${table.oid}' as oid, ${counting(table)}`).join(' union all ')
    try {
      const found = await session.undone(() => session.select<Count & { oid: string }>(query))
      for (const { oid, ...each } of found) counts.set(oid, each)
    } catch (error) {
      if (!isRefusal(error)) throw error
      if (some.length > 1) for (const table of some) await count([table])
    }
  }
  for (let start = 0; start < tables.length; start += TABLES_AT_ONCE)
    await count(tables.slice(start, start + TABLES_AT_ONCE))
  return counts
}
