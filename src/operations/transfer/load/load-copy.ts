import postgres from 'postgres'
import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { oidArray } from '../../../postgres/predicates.js'
import { appliedMigrations, checkNonePartlyApplied } from '../place/applied-migrations.js'
import { digestOf } from '../place/digest.js'
import { warnOfMissingObjects } from '../place/objects.js'
import { matchSequences, raiseSequences } from '../place/sequences.js'
import { isBesideRows, type PlaceTable, tenantRowsIn } from '../place/tables.js'
import { type Digest, showName, showNames, type TenantCopy } from '../tenant-copy.js'
import { copyMeter, type Transfer } from '../transfer.js'
import { clearRows } from './clear.js'
import { checkCollisions, collision, crossingKeys } from './collisions.js'
import { matchTables, type TablePair } from './match-tables.js'
import { refreshViews, unbindOwnTables } from './own-tables.js'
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
  const { loaded, expected, notCopied } = matchTables(session, copy, tables)
  const shared = loaded.filter(({ to }) => to.holding === 'rows')
  const own = loaded.filter(({ to }) => to.holding === 'own')
  const metered = copyMeter(transfer, loaded.length + expected.length)
  const read = ({ from }: TablePair) => metered(from.name, copy.read(from))
  const stayReadable = await isBesideRows(session)
  const staged = own.filter((pair) => stayReadable || isRewritten(pair))
  await checkNoRules(session, [...shared, ...staged])
  await warnOfMissingObjects(transfer, session, copy.objects, tables)

  try {
    for (const pair of [...expected, ...shared]) {
      await stage(session, pair, read(pair))
      await (expected.includes(pair) ? checkAlreadyThere(session, pair) : checkCollisions(session, pair))
    }
    // Before the rows, or another tenant could draw a key that one of them has.
    await raiseSequences(session, copy.sequences)

    const ownTables = tables.filter(({ holding }) => holding === 'own')
    const restore = await unbindOwnTables(session, ownTables, stayReadable)
    // What a migration seeded is in the copy too, as the tenant has since changed it.
    // After a TRUNCATE, a living tenant's older snapshots would show neither the old rows nor the new.
    if (replaces || stayReadable)
      await clearRows(
        session,
        (replaces ? loaded : own).map(({ to }) => to),
      )
    else if (own.length > 0) await session.query(`truncate ${own.map(({ to }) => to.source).join()}`)
    for (const pair of staged) await stage(session, pair, read(pair))
    await session.together([...shared, ...staged].map((pair) => insertStaged(session, pair)))
    for (const pair of own.filter((each) => !staged.includes(each))) {
      await copyInto(session, pair.to.qualified, pair, read(pair))
    }

    await session.wait(transfer.report('compare'))
    // The source adds up its rows while this side builds its indexes and adds up its own.
    const sent = digestsOf(loaded, ({ from }) => copy.digest(from))
    sent.catch(() => {})
    await session.query('set constraints all immediate')
    const arrived = await digestsOf(loaded, ({ from, to }) => {
      const tenantValue = from.tenantValue === null ? null : to.tenantValue
      return digestOf(session, tenantRowsIn(session, to), { ...session.record, columns: to.columns, tenantValue })
    })
    await session.run(restore)
    await refreshViews(session, copy.views)
    const rows = compare(loaded, await session.wait(sent), arrived)
    if (notCopied.length > 0) transfer.warn(sharedTablesWarning(notCopied))
    return rows
  } catch (error) {
    throw explainKeys(error, shared.length > 0)
  }
}

/** The part of a load that can refuse the copy for its tables and keys. It writes only to temporary tables. */
export async function rehearseLoad(transfer: Transfer, session: AdminSession, copy: TenantCopy, tables: PlaceTable[]) {
  const { loaded, expected } = matchTables(session, copy, tables)
  await matchSequences(session, copy.sequences)
  await warnOfMissingObjects(transfer, session, copy.objects, tables)
  for (const pair of [...expected, ...loaded]) {
    const isExpected = expected.includes(pair)
    if (!isExpected && (await crossingKeys(session, pair)).length === 0) continue
    await stage(session, pair, copy.read(pair.from))
    await (isExpected ? checkAlreadyThere(session, pair) : checkCollisions(session, pair))
    await session.query(`drop table ${stageOf(pair)}`)
  }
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

/** COPY ignores rules, but INSERT follows them. */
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

function compare(pairs: TablePair[], sent: Digest[], arrived: Digest[]): number {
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

function explainKeys(error: unknown, isShared: boolean): unknown {
  if (!(error instanceof postgres.PostgresError) || error.table_name === undefined) return error
  const [table, key] = [quote(error.table_name), error.constraint_name ?? '']
  if (isShared && ['23505', '23P01'].includes(error.code)) return collision(table, key)
  if (error.code !== '23503') return error
  return new ProvisioningFailed(
    `Table ${table} has a row whose foreign key ${quote(key)} refers to a row that is neither the tenant's nor at the new place. Add that row there, or remove the reference.`,
  )
}
