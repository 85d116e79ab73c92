import postgres from 'postgres'
import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { oidArray } from '../../../postgres/predicates.js'
import { appliedMigrations, checkNonePartlyApplied } from '../place/applied-migrations.js'
import { digestOf } from '../place/digest.js'
import { callsUsersCode, showMisfit } from '../place/misfits.js'
import { compareObjects, objectKey, warnOfDifferences } from '../place/objects.js'
import { matchSequences, raiseSequences } from '../place/sequences.js'
import { isBesideRows, isTenants, type PlaceTable, tenantRowsIn } from '../place/tables.js'
import {
  type Digest,
  isListed,
  keyOf,
  type Misfit,
  type NamedObject,
  showName,
  showNames,
  type TenantCopy,
} from '../tenant-copy.js'
import { copyMeter, type Transfer } from '../transfer.js'
import { clearRows } from './clear.js'
import { checkCollisions, collision, crossingKeys } from './collisions.js'
import { matchTables, type TablePair } from './match-tables.js'
import { refreshViews, unbindOwnTables } from './own-tables.js'
import { silenceTriggers } from './shared-triggers.js'
import { checkAlreadyThere, copyInto, insertStaged, isRewritten, stage, stageOf } from './staging.js'

/** Loads a copy within the session's transaction, compares what arrived with it, and gives the number of rows. */
export async function loadCopy(
  transfer: Transfer,
  session: AdminSession,
  copy: TenantCopy,
  tables: PlaceTable[],
  replaces: boolean,
) {
  await checkSameMigrations(transfer, session, copy)
  const matching = matchTables(session, copy, tables)
  const filled = await emptyAmong(session, matching.expected, true)
  const expected = matching.expected.filter((pair) => !filled.includes(pair))
  const loaded = [...matching.loaded, ...filled]
  const { notCopied } = matching
  const shared = loaded.filter(({ to }) => to.holding !== 'own')
  const own = loaded.filter(({ to }) => to.holding === 'own')
  const metered = copyMeter(transfer, loaded.length + expected.length)
  const read = ({ from }: TablePair) => metered(from.name, copy.read(from))
  const stayReadable = await isBesideRows(session)
  const isStaged = (pair: TablePair) => stayReadable || isRewritten(pair)
  const staged = own.filter(isStaged)
  await checkNoRules(session, shared)
  const differences = await compareWith(transfer, session, copy, loaded, tables)

  try {
    for (const pair of [...expected, ...shared]) {
      await stage(session, pair, read(pair))
      await (expected.includes(pair) ? checkAlreadyThere(session, pair) : checkCollisions(session, pair))
    }
    // Before the rows, or another tenant could draw a key that one of them has.
    await raiseSequences(session, copy.sequences, replaces)

    const ownTables = tables.filter(({ holding }) => holding === 'own')
    const rebind = await unbindOwnTables(transfer, session, ownTables, {
      stayReadable,
      foreign: new Set([...differences.added, ...differences.changed].map(objectKey)),
      isWhole: copy.tenant.isolation !== 'row' && notCopied.length === 0 && transfer.skipTables.length === 0,
    })
    const unsilence = await silenceTriggers(session, [...ownTables, ...filled.map(({ to }) => to)])
    // What a migration seeded is in the copy too, as the tenant has since changed it.
    // After a TRUNCATE, a living tenant's older snapshots would show neither the old rows nor the new.
    const cleared = (replaces ? matching.loaded : own).map(({ to }) => to)
    if (replaces || stayReadable || cleared.some(({ isPartial }) => isPartial)) await clearRows(session, cleared)
    else if (cleared.length > 0) await session.query(`truncate ${cleared.map(({ source }) => source).join()}`)
    for (const pair of staged) await stage(session, pair, read(pair))
    // Only among tables that are in use do the foreign keys stay, and with them the need for one statement.
    const [bound, unbound] = stayReadable ? [[...shared, ...staged], []] : [shared, staged]
    for (const wave of await inWaves(session, bound))
      await session.together(wave.map((pair) => insertStaged(session, pair)))
    await session.run(unbound.map((pair) => insertStaged(session, pair)))
    for (const pair of own.filter((each) => !isStaged(each)))
      await copyInto(session, pair.to.qualified, pair, read(pair))

    await session.wait(transfer.report('compare'))
    // The source adds up its rows while this side builds its indexes and adds up its own.
    const sent = digestsOf(loaded, ({ from }) => copy.digest(from))
    sent.catch(() => {})
    await session.query('set constraints all immediate')
    const arrived = await digestsOf(loaded, ({ from, to }) => {
      const tenantValue = from.tenantValue === null ? null : to.tenantValue
      return digestOf(session, tenantRowsIn(session, to), { ...session.record, columns: to.columns, tenantValue })
    })
    await unsilence()
    await rebind()
    await refreshViews(transfer, session, copy.views)
    const rows = compare(loaded, await session.wait(sent), arrived)
    if (notCopied.length > 0) transfer.warn(sharedTablesWarning(notCopied))
    const published = filled.filter((pair) => arrived[loaded.indexOf(pair)]?.rows).map(({ to }) => to)
    if (published.length > 0) {
      transfer.warn(
        `These shared tables were empty and now hold the tenant's rows, which every tenant there can read: ${showNames(published)}.`,
      )
    }
    return rows
  } catch (error) {
    throw explainKeys(error, shared.length > 0)
  }
}

/** The part of a load that can refuse the copy for its tables and keys. It writes only to temporary tables. */
export async function rehearseLoad(transfer: Transfer, session: AdminSession, copy: TenantCopy, tables: PlaceTable[]) {
  const { loaded, expected } = matchTables(session, copy, tables)
  await matchSequences(session, copy.sequences)
  const filled = await emptyAmong(session, expected, false)
  const shared = loaded.filter(({ to }) => to.holding === 'rows')
  await checkNoRules(session, [...shared, ...filled])
  const { lacking } = await compareWith(transfer, session, copy, [...loaded, ...filled], tables)
  const lackingKeys = new Set(lacking.map(objectKey))
  const sharedKeys = new Set([...shared, ...filled].map(({ to }) => keyOf(to)))
  if (sharedKeys.size > 0) {
    await checkFits(
      copy,
      ({ table: { schema, name }, constraint }) =>
        sharedKeys.has(keyOf({ schema, name })) &&
        !lackingKeys.has(objectKey({ kind: 'constraint', schema, table: name, name: constraint })),
    )
  }
  for (const pair of [...expected.filter((each) => !filled.includes(each)), ...loaded]) {
    const isExpected = expected.includes(pair)
    if (!isExpected && (await crossingKeys(session, pair)).length === 0) continue
    await stage(session, pair, copy.read(pair.from))
    await (isExpected ? checkAlreadyThere(session, pair) : checkCollisions(session, pair))
    await session.query(`drop table ${stageOf(pair)}`)
  }
}

/** Other tenants use a shared table, so no constraint can be taken off it for a load. */
export async function checkFits(copy: TenantCopy, applies: (misfit: Misfit) => boolean): Promise<void> {
  const found = (await copy.misfits?.())?.find(applies)
  if (found) throw new ProvisioningFailed(showMisfit(showName(found.table), found.constraint))
}

/** Names how the two structures differ. A partition may have another name here, or be made only by the load itself. */
async function compareWith(
  transfer: Transfer,
  session: AdminSession,
  copy: TenantCopy,
  pairs: TablePair[],
  tables: PlaceTable[],
) {
  const differences = await compareObjects(
    transfer,
    session,
    copy,
    pairs.map(({ to }) => to),
  )
  const carried = new Set(copy.partitions.map(keyOf))
  const isOfCarried = ({ schema, table, name }: NamedObject) => carried.has(keyOf({ schema, name: table ?? name }))
  // A partition that is made here gets its parent's policies.
  const isInherited = (object: NamedObject) => isOfCarried(object) && ['partition', 'policy'].includes(object.kind)
  const known = new Set([...copy.tables, ...copy.sharedTables].map(keyOf))
  // The source need not have reached the other schemas.
  const unfilled = tables
    .filter(
      (table) =>
        isTenants(table) && table.schema === null && !known.has(keyOf(table)) && !isListed(table, transfer.skipTables),
    )
    .map(({ schema, name }) => ({ kind: 'table', schema, table: null, name }))
  warnOfDifferences(transfer, {
    ...differences,
    lacking: differences.lacking.filter((object) => !isInherited(object)),
    added: [...unfilled, ...differences.added.filter((object) => !isInherited(object))],
  })
  return differences
}

/** The shared tables that hold nothing yet, so that the tenant's rows can fill them. A load `locks` other writers out. */
export async function emptyAmong(session: AdminSession, pairs: TablePair[], locks: boolean): Promise<TablePair[]> {
  const hasRows = async ({ to }: TablePair) => (await session.query(`select from ${to.source} limit 1`)).length > 0
  const empty: TablePair[] = []
  for (const pair of pairs) {
    if (pair.to.isFiltered || !pair.to.isAlterable || (await hasRows(pair))) continue
    if (locks) await session.query(`lock table ${pair.to.source} in share row exclusive mode`)
    if (!(await hasRows(pair))) empty.push(pair)
  }
  return empty
}

/** A check that reads another table sees no row of the same statement. So its table goes last, with all that refer to it. */
export async function inWaves(session: AdminSession, pairs: TablePair[]): Promise<TablePair[][]> {
  if (pairs.length < 2) return [pairs]
  const late = await session.query<{ oid: string }>(`
    with recursive late(oid) as (
      select conrelid from pg_constraint
      where conrelid = any(${oidArray(pairs.map(({ to }) => to))}) and contype = 'c' and ${callsUsersCode('conbin')}
      union select conrelid from pg_constraint join late on confrelid = late.oid
    ) select oid::text from late`)
  const oids = new Set(late.map(({ oid }) => oid))
  return [pairs.filter(({ to }) => !oids.has(to.oid)), pairs.filter(({ to }) => oids.has(to.oid))]
}

export const sharedTablesWarning = (tables: TenantCopy['sharedTables']) =>
  `These tables belong to no one tenant, so their rows were not copied: ${showNames(tables)}.`

async function checkSameMigrations({ files }: Transfer, session: AdminSession, copy: TenantCopy): Promise<void> {
  const applied = await appliedMigrations(session, files)
  await checkNonePartlyApplied(session, applied)
  const known = (hash: string) => files.find(({ hashes }) => hashes.includes(hash))?.hash ?? hash
  const sorted = (all: TenantCopy['migrations']) => all.map(({ hash }) => known(hash)).sort()
  const [ours, theirs] = [sorted(applied), sorted(copy.migrations)]
  if (ours.join() === theirs.join()) return
  throw new ProvisioningFailed(
    `The data and the new place are not at the same migration: the data has ${theirs.length} applied, and the place ${ours.length}. Migrate both with this release of the application, and try again.`,
  )
}

/** An INSERT follows rules, and those of a table that other tenants use can't be turned off. */
async function checkNoRules(session: AdminSession, pairs: TablePair[]): Promise<void> {
  const [rule] = await session.query<{ name: string; table: string }>(`
    select rulename::text as name, ev_class::regclass::text as table from pg_rewrite
    where ev_class = any(${oidArray(pairs.map(({ to }) => to))}) and ev_type = '3' and ev_enabled in ('O', 'A')`)
  if (rule === undefined) return
  throw new ProvisioningFailed(
    `Table ${quote(rule.table)} can't be carried: its rule ${quote(rule.name)} would act on the rows again. Use a trigger instead.`,
  )
}

async function digestsOf(pairs: TablePair[], digest: (pair: TablePair) => Promise<Digest>): Promise<Digest[]> {
  const digests: Digest[] = []
  for (const pair of pairs) digests.push(await digest(pair))
  return digests
}

export function compare(pairs: TablePair[], sent: Digest[], arrived: Digest[]): number {
  for (const [index, { to }] of pairs.entries()) {
    const [one, other] = [sent[index], arrived[index]]
    if (one?.rows === other?.rows && one?.checksum === other?.checksum) continue
    const how =
      one?.rows === other?.rows ? 'the checksums differ' : `it has ${other?.rows} rows instead of ${one?.rows}`
    throw new ProvisioningFailed(
      `Table ${showName(to)} did not arrive as it was sent: ${how}. Check that its columns have the same types in both places.`,
    )
  }
  return arrived.reduce((sum, { rows }) => sum + rows, 0)
}

export function explainKeys(error: unknown, isShared: boolean): unknown {
  if (!(error instanceof postgres.PostgresError) || error.table_name === undefined) return error
  const [table, key] = [quote(error.table_name), error.constraint_name ?? '']
  if (isShared && ['23505', '23P01'].includes(error.code)) return collision(table, key)
  if (isShared && error.code === '23514' && key !== '') return new ProvisioningFailed(showMisfit(table, key))
  if (error.code !== '23503') return error
  return new ProvisioningFailed(
    `Table ${table} has a row whose foreign key ${quote(key)} refers to a row that is neither the tenant's nor at the new place. Add that row there, or remove the reference.`,
  )
}
