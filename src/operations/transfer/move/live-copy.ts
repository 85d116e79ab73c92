import { retrying } from '../../../async.js'
import { ProvisioningFailed, withCause } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { USE_TRANSFER_POLICY } from '../../../postgres/policies.js'
import { hasCode, isLockFailure } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'
import { installFence, removeLog } from '../fence/fence.js'
import { clearRows } from '../load/clear.js'
import type { Destination } from '../load/destination.js'
import { compare, emptyAmong, explainKeys } from '../load/load-copy.js'
import { matchTables } from '../load/match-tables.js'
import { analyzeTables, refreshViews } from '../load/own-tables.js'
import { appliedMigrations } from '../place/applied-migrations.js'
import { digestOf } from '../place/digest.js'
import { checkNoLargeObjects } from '../place/large-objects.js'
import { readSequences } from '../place/sequences.js'
import { isTenants, type PlaceTable, tenantRowsIn } from '../place/tables.js'
import type { TakeLiveSnapshot } from '../snapshot.js'
import { type Digest, showName } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { ChangeWriter, Diverged } from './apply-changes.js'
import { type CarriedTable, readCarriedTables } from './carried-tables.js'
import { installLog } from './change-log.js'
import type { MovePlan } from './move-plan.js'
import { countChanges, readState, type SourceState, streamChanges } from './read-changes.js'
import { SequenceFollower } from './sequence-follower.js'

const MOST_COPIES = 3
const MOST_FAILED_ROUNDS = 4
const MOST_LOCK_FAILURES = 60

/** The old place has changed in a way that the log does not show. The next round that is not the last deals with it. */
class Outdated extends Error {
  constructor(readonly what: 'shape' | 'guards') {
    super("The tenant's tables keep changing. Try again when nothing alters them.")
  }
}

/** Whether a round failed for a reason that the next one may not meet. Nothing of such a round is stored. */
export const isPassing = (error: unknown) =>
  error instanceof Outdated ||
  error instanceof Diverged ||
  isLockFailure(error) ||
  // A neighbour deleted a shared row after the snapshot, and the next one shows what became of the rows that refer to it.
  hasCode(error, '23503', '42P01')

/** What makes a round the last one. */
export interface Pause {
  signal: AbortSignal
  /** Stops the tenant's writes. Both ends are connected by then, and the new place has its locks. */
  begin(source: AdminSession): Promise<void>
  /** The round is about to commit. An abort during the commit would leave unknown what is stored. */
  settle(): void
}

/** All that belongs to one copy of the tables, in one shape. */
interface Copy {
  tables: CarriedTable[]
  /** The oids of the tables that a snapshot reads. */
  listing: string
  migrations: number
  sequences: SequenceFollower
  writer: ChangeWriter
  /** The new place equals the old one as this snapshot saw it. */
  state: SourceState
  /** The guards that were last found in order. */
  guards: string
  /** The tables that the next round reads whole, whatever the log says. */
  doubted: Set<CarriedTable>
  /** The shared tables that the load filled, each with the checksum that it has unless a neighbour writes to it. */
  filled: Map<CarriedTable, Digest>
  /** Full checksums have agreed after a round. */
  isProved: boolean
}

const listingOf = (tables: readonly PlaceTable[]) => tables.map(({ oid }) => oid).join()

/**
 * A copy that follows a tenant which goes on serving. It is loaded from one snapshot. Each round then takes a new
 * snapshot, and carries over the rows that the log names and the last snapshot could not see.
 *
 * No scan is left for the last round. Full checksums are compared after the load and after the first round, and every
 * round checks that what it stored hashes to what was sent.
 */
export class LiveCopy {
  /** How many rows the new place has. */
  rows = 0
  #copy: Copy | undefined
  #copies = 0
  #hasStaleViews = false

  constructor(
    private readonly transfer: Transfer,
    private readonly plan: MovePlan,
    private readonly move: string,
    private readonly holdMs: number,
    private readonly takeSnapshot: TakeLiveSnapshot,
    private readonly destination: Destination,
  ) {}

  /** Carries over what has changed, and gives how long that took. The first call copies everything. */
  async advance(): Promise<{ ms: number; changes: number }> {
    let failedRounds = 0
    const attempt = async () => {
      this.#copy ??= await this.#load()
      const copy = this.#copy
      return this.#round(copy).catch(async (error: unknown) => {
        if (error instanceof Outdated && (error.what === 'shape' || !(await this.#renewGuards(copy))))
          this.#copy = undefined
        throw error
      })
    }
    const again = (error: unknown, failures: number) => {
      if (isLockFailure(error) && failures >= MOST_LOCK_FAILURES) {
        const message = 'A long transaction kept a table of the tenant locked. Try again when it has ended.'
        throw withCause(new ProvisioningFailed(message), error)
      }
      if (isLockFailure(error) || error instanceof Outdated) return failures < MOST_LOCK_FAILURES
      return isPassing(error) && ++failedRounds < MOST_FAILED_ROUNDS
    }
    return retrying(attempt, { backOff: timings.moveRetryBackOff, again, signal: this.transfer.signal }).catch(
      (error: unknown) => Promise.reject(explainKeys(error, false)),
    )
  }

  /** The last round. When it resolves, the new place has all that the old one will ever have. */
  async finish(pause: Pause): Promise<void> {
    if (!this.#copy?.isProved) throw new Error('The last round came before the first.')
    await this.#round(this.#copy, pause)
  }

  /** Brings the materialized views up to the rows, which takes too long for a pause. */
  async refreshViews(): Promise<void> {
    const views = this.#copy?.state.views ?? []
    if (!this.#hasStaleViews || views.length === 0) return
    await this.transfer.sessions.open({ record: this.plan.to }, (session) =>
      session.briefly(() => refreshViews(this.transfer, session, views)),
    )
    this.#hasStaleViews = false
  }

  async #load(): Promise<Copy> {
    const { move, destination } = this
    if (++this.#copies > MOST_COPIES) throw new ProvisioningFailed(new Outdated('shape').message)
    const planned = await this.takeSnapshot(
      (copy, source) =>
        destination.write(async (target, there) => {
          // An old copy's rows, or those of a copy that is made again. A load empties the tenant's own tables itself.
          await clearRows(
            target,
            there.filter(({ holding }) => holding === 'rows'),
          )
          const matching = matchTables(target, copy, there)
          // A load fills a shared table that is empty, and then the rounds write to it too.
          const filled = await emptyAmong(target, matching.expected, false)
          const loaded = [...matching.loaded, ...filled]
          const expected = matching.expected.filter((pair) => !filled.includes(pair))
          const ends = { source: source.session, sourceTables: source.tables, target }
          const tables = await readCarriedTables(ends, loaded, expected)
          const { shape } = await readState(source.session, move, tables)
          const sequences = await SequenceFollower.open(target, copy.sequences, loaded)
          return { tables, shape, sequences, listing: listingOf(source.tables) }
        }),
      undefined,
      { isChecked: false },
    )
    const { tables, sequences } = planned
    await this.#atSource(async (session) => {
      await removeLog(session)
      await installFence(session, this.holdMs)
      await installLog(session, move, tables, this.holdMs)
    })

    const loaded = await this.takeSnapshot(async (copy, source) => {
      const state = await readState(source.session, move, tables)
      if (state.shape !== planned.shape || listingOf(source.tables) !== planned.listing) throw new Outdated('shape')
      this.rows = await destination.load(copy)
      sequences.note(copy.sequences)
      const filled = new Map<CarriedTable, Digest>()
      for (const table of tables.filter(({ to, isExpected }) => to.table.holding === 'shared' && !isExpected))
        filled.set(table, await digestAt(source.session, table, 'from'))
      return { state, filled, guards: state.guards, migrations: copy.migrations.length }
    })
    const writer = await this.transfer.sessions.open(
      { record: this.plan.to, signal: this.transfer.signal },
      async (session) => {
        // Without this, rounds and then the tenant's queries would be planned as if it had no rows.
        const filled = tables.filter(({ isExpected }) => !isExpected).map(({ to }) => to.table)
        await session.transaction(() => analyzeTables(session, filled))
        return session.transaction(() => ChangeWriter.open(session, tables))
      },
    )
    return { ...planned, ...loaded, writer, doubted: new Set(), isProved: false }
  }

  /** Puts back the triggers and the policy that the move relies on. Tells whether the same tables are still to be read. */
  async #renewGuards(copy: Copy): Promise<boolean> {
    await this.#atSource(async (session) => {
      await installFence(session, this.holdMs)
      await installLog(session, this.move, copy.tables, this.holdMs)
    })
    return this.takeSnapshot(
      async (_, { session, tables }) => {
        copy.guards = (await readState(session, this.move, copy.tables)).guards
        return listingOf(tables) === copy.listing
      },
      undefined,
      { isChecked: false },
    )
  }

  async #round(copy: Copy, pause?: Pause) {
    const signal = pause?.signal ?? this.transfer.signal
    // A TRUNCATE after the snapshot would show its table as empty, so the locks come first. Ours is the wait that gives way.
    const first = [
      USE_TRANSFER_POLICY,
      `set local lock_timeout = ${timings.briefLockMs}`,
      ...copy.tables.map(({ from }) => `lock table ${from.table.source} in access share mode`),
      // The log has no statistics, and a scan of it would grow with the move.
      'set local enable_seqscan = off',
    ]
    const round = this.destination.write(async (target) => {
      if ((await appliedMigrations(target, this.transfer.files)).length !== copy.migrations)
        throw new ProvisioningFailed(
          'A migration ran at the new place during the move. Migrate the tenant, and try again.',
        )
      const restore = await copy.writer.prepare(target)
      const carried = await this.#atSource(async (source) => {
        await pause?.begin(source)
        const carry = () => this.#carry(copy, source, target, pause !== undefined)
        return source.transaction(carry, 'repeatable read, read only', first)
      }, signal)
      await restore()
      pause?.settle()
      return carried
    }, signal)

    const { state, filled, raised, growth, changes, ms } = await round.catch((error: unknown) => {
      if (error instanceof Diverged)
        for (const table of copy.tables) if (table.index === error.table.index) copy.doubted.add(table)
      // A table that was dropped or renamed can't be locked.
      throw hasCode(error, '42P01') ? new Outdated('shape') : error
    })
    this.#hasStaleViews ||= changes > 0 || state.views.length !== copy.state.views.length
    Object.assign(copy, { state, filled, isProved: true, doubted: new Set() })
    copy.sequences.note(raised)
    this.rows += growth
    return { ms, changes }
  }

  async #carry(copy: Copy, source: AdminSession, target: AdminSession, isLast: boolean) {
    const started = performance.now()
    const { tables, writer, state: since } = copy
    const state = await readState(source, this.move, tables)
    if (state.shape !== since.shape) throw new Outdated('shape')
    if (state.guards !== copy.guards) throw new Outdated('guards')

    const counts = await countChanges(source, since)
    const isWhole = (table: CarriedTable) =>
      copy.doubted.has(table) ||
      state.files[table.index] === null ||
      state.files[table.index] !== since.files[table.index]
    const whole = tables.filter(isWhole)
    const changed = tables.filter((table) => counts.has(table.index) && !isWhole(table))
    const changes = [...counts.values()].reduce((sum, count) => sum + count, whole.length)
    if (!isLast) await source.wait(this.transfer.report('catch-up', { behind: changes }))

    const shared = [...copy.filled].filter(([table]) => !copy.isProved || changed.includes(table) || isWhole(table))
    for (const [table, digest] of shared) await checkUntouched(target, table, digest)
    if (changes > 0) await writer.receive(target, streamChanges(source, since, changed, whole))
    await source.query('set local enable_seqscan = on')
    const readRest = async () => {
      await checkNoLargeObjects(
        source,
        [...changed, ...whole].map(({ from }) => from.table),
      )
      return readSequences(source, tables.map(({ from }) => from.table).filter(isTenants))
    }
    const [sequences, growth] = await bothSettled(readRest(), changes > 0 ? writer.apply(target, changed, whole) : 0)
    const filled = new Map(copy.filled)
    for (const [table] of shared) filled.set(table, await digestAt(target, table, 'to'))
    const ms = performance.now() - started
    if (!copy.isProved) await compareChecksums(tables, source, target)
    // Last, since this may lock a sequence that neighbours draw from until the round commits.
    const raised = await copy.sequences.raise(target, sequences, !isLast)
    return { state, filled, raised, growth, changes, ms }
  }

  #atSource<T>(fn: (session: AdminSession) => Promise<T>, signal = this.transfer.signal): Promise<T> {
    return this.transfer.sessions.open({ record: this.plan.from, signal }, fn)
  }
}

/** As `Promise.all`, but neither goes on sending statements after its transaction was rolled back for the other. */
async function bothSettled<A, B>(one: A | Promise<A>, other: B | Promise<B>): Promise<[A, B]> {
  await Promise.allSettled([one, other])
  return [await one, await other]
}

function digestAt(session: AdminSession, { pair, ...ends }: CarriedTable, end: 'from' | 'to'): Promise<Digest> {
  const { table } = ends[end]
  const tenantValue = pair.from.tenantValue === null ? null : table.tenantValue
  return digestOf(session, tenantRowsIn(session, table), { ...session.record, columns: pair.from.columns, tenantValue })
}

/** A round would take a neighbour's rows in a shared table for the tenant's, and write over them. */
async function checkUntouched(target: AdminSession, table: CarriedTable, left: Digest): Promise<void> {
  await target.query(`lock table ${table.to.table.source} in share row exclusive mode`)
  const { rows, checksum } = await digestAt(target, table, 'to')
  if (rows === left.rows && checksum === left.checksum) return
  throw new ProvisioningFailed(
    `Table ${showName(table.to.table)} is shared at the new place, and another tenant wrote to it during the move. Give the table tenantId() and tenantPolicy().`,
  )
}

async function compareChecksums(tables: readonly CarriedTable[], source: AdminSession, target: AdminSession) {
  const loaded = tables.filter(({ isExpected }) => !isExpected)
  const digestsAt = async (session: AdminSession, end: 'from' | 'to') => {
    const digests: Digest[] = []
    for (const table of loaded) digests.push(await digestAt(session, table, end))
    return digests
  }
  const [sent, arrived] = await bothSettled(digestsAt(source, 'from'), digestsAt(target, 'to'))
  compare(
    loaded.map(({ pair }) => pair),
    sent,
    arrived,
  )
}
