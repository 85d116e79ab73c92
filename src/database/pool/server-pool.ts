import type { SpareCapacity, SpareRoom } from './capacity-monitor.js'
import type { Connection } from './connection.js'
import { Connector } from './connector.js'
import type { DatabasePool, PoolContext } from './database-pool.js'
import { Failovers } from './failovers.js'
import { BASE_CAP, GrowingCap } from './growing-cap.js'
import { IdleConnections } from './idle-connections.js'
import { OrderedSet } from './ordered-set.js'
import { holdOffOf, mustGiveWay, Reassignments } from './reassignments.js'

/** The connections that are opening or closing, for those who must wait until they have. */
class PendingChanges {
  readonly #changes = new Map<Promise<void>, DatabasePool>()

  add(databasePool: DatabasePool, change: Promise<void>): void {
    const tracked: Promise<void> = change.then(() => void this.#changes.delete(tracked))
    this.#changes.set(tracked, databasePool)
  }

  /** Resolves once the matching database pools' connections have finished opening and closing. */
  async settled(matches: (databasePool: DatabasePool) => boolean): Promise<void> {
    for (;;) {
      const changes = [...this.#changes].filter(([, databasePool]) => matches(databasePool))
      if (changes.length === 0) return
      await Promise.all(changes.map(([change]) => change))
    }
  }
}

/** A smaller cap has no slot to spare: a transfer or a nested unit needs them all. */
const LEAST_CAP_TO_RESERVE = 5

/** Keeps the connections to one Postgres server under the cap, and decides which database pool has them. */
export class ServerPool {
  /** Slots under the cap that are taken, by connections that are opening and closing too, and the reserved one. */
  open = 0
  central: DatabasePool | undefined
  readonly idle: IdleConnections
  readonly failovers = new Failovers((pool, connection) => this.#retireOne(pool, connection))
  readonly changes = new PendingChanges()
  /** The slots that are the process's own, whatever else uses the server. */
  readonly #base: number
  readonly #growing: GrowingCap | undefined
  readonly #connections = new Map<Connection, DatabasePool>()
  /** Database pools that wait for a slot. */
  readonly #wanting = new OrderedSet<DatabasePool>()
  /** The most slots that one database pool's connects may hold. */
  readonly #connectLimit: number
  readonly #connector: Connector
  readonly #reassignments: Reassignments
  /**
   * One slot is the central database's alone, whether or not it is connected. Units of work keep their connections while
   * they ask it, so with every slot theirs, none could ever end.
   */
  #reserved: 'none' | 'empty' | 'filled' = 'none'
  #dispatchIsDue = false
  #closed = false

  constructor(
    private readonly context: PoolContext,
    private readonly onShrink: (pool: DatabasePool) => void,
    hasCentral: boolean,
  ) {
    this.#base = context.pool.maxConnections ?? BASE_CAP
    if (hasCentral && this.#base >= LEAST_CAP_TO_RESERVE) {
      this.#reserved = 'empty'
      this.open++
    }
    this.#connectLimit = Math.ceil(this.#base / 4)
    this.#reassignments = new Reassignments(this.#base, context, () => this.#dispatch())
    this.idle = new IdleConnections(context, (pool, connection) => this.discard(pool, connection))
    this.#connector = new Connector(context, this.#connectLimit, {
      onLost: (pool, connection) => connection.borrower || this.discard(pool, connection),
      onFailure: (pool, cause) => this.#fail(pool, cause),
    })
    if (context.pool.maxConnections !== undefined) return
    this.#growing = new GrowingCap(context, {
      burst: () => this.#reassignments.room,
      open: () => this.open,
      connecting: () => Array.from(this.#connector.attempts, ({ databasePool }) => databasePool.destination),
      hasWaiters: () => this.#wanting.size > 0,
      grow: (room, most) => this.#grow(room, most),
      shrink: (capacity) => this.#shrink(capacity),
      release: (pool, connection) => this.release(pool, connection),
      dispatch: () => this.#dispatch(),
    })
  }

  get cap(): number {
    return this.#growing?.value ?? this.#base
  }

  /** The slots that have a connection, or one that is opening or closing. */
  get inUse(): number {
    return this.open - Number(this.#reserved === 'empty')
  }

  /** Call after any change to what the database pool needs. */
  consider(pool: DatabasePool): void {
    this.#queue(pool)
    this.#dispatch()
  }

  /** Takes a connection back, or takes in a new one. */
  release(pool: DatabasePool, connection: Connection): void {
    const now = performance.now()
    this.#wanting.sendToBack(pool)
    const next = this.#wanting.first
    if (connection.lost || connection.retired || pool.users === 0 || this.#kept > this.cap) {
      this.discard(pool, connection)
    } else if (this.#growing?.adopt(pool, connection, now)) {
      this.#queue(pool)
    } else if (
      next &&
      next !== pool &&
      !this.#isInReservedSlot(pool) &&
      this.#reassignments.room > 0 &&
      !this.#growing?.mayGrowFor(next) &&
      mustGiveWay(pool, connection, next, now, this.context.pool)
    ) {
      this.#reassign(next, pool, connection)
      this.consider(pool)
    } else if (pool.waitingHandles.first) {
      if (next?.connections.size) this.#wanting.sendToBack(next)
      pool.waitingHandles.first.serve(connection)
      this.#queue(pool)
    } else {
      this.idle.add(pool, connection, now)
      // Not at once: its borrower's next statement is often a few promises away.
      if (next) this.#dispatchSoon()
    }
  }

  discard(pool: DatabasePool, connection: Connection): void {
    // Discarding one connection can hand the slot of another to a waiter, before a loop gets to it.
    if (!pool.connections.has(connection)) return
    const freed = this.#close(pool, connection).then(() => this.#free(pool))
    this.changes.add(pool, freed)
    this.consider(pool)
  }

  /** Closes the database pool's idle connections now, and its others when they come back. */
  async retire(pool: DatabasePool): Promise<void> {
    for (const connection of pool.connections) connection.retired = true
    for (const connection of [...pool.connections]) if (!connection.borrower) this.discard(pool, connection)
    await this.changes.settled((changing) => changing === pool)
  }

  async close(pools: DatabasePool[]): Promise<void> {
    this.#closed = true
    this.#connector.close()
    this.#growing?.close()
    for (const pool of pools) {
      this.#queue(pool)
      for (const connection of [...pool.connections]) this.discard(pool, connection)
    }
    await this.changes.settled(() => true)
  }

  /** Slots that are taken, and not about to come free. */
  get #kept(): number {
    return this.#connections.size + this.#connector.attempts.size
  }

  #queue(pool: DatabasePool): void {
    if (this.#closed || !pool.needsSlot(this.#connectLimit) || this.#growing?.hasMost(pool)) {
      this.#wanting.delete(pool)
      pool.stopTimer()
      if (pool.waiting === 0) pool.hasHeldOff = false
    } else if (!this.#wanting.has(pool) && !pool.timer) {
      const hasManyConnects = this.#connector.attempts.size - pool.opening >= this.#reassignments.most
      const delay = Math.max(holdOffOf(pool, this.open >= this.#base, hasManyConnects), pool.backOffLeft)
      if (delay > 0) {
        this.context.detached(() => pool.holdOff(delay, () => this.consider(pool)))
      } else {
        pool.wantingSince = performance.now()
        this.#wanting.add(pool)
      }
    }
  }

  #isInReservedSlot(pool: DatabasePool): boolean {
    return pool.isCentral && this.#reserved === 'filled' && pool.connections.size + pool.opening <= 1
  }

  #dispatch(): void {
    if (this.#reserved === 'empty' && this.central && this.#wanting.has(this.central)) {
      this.#reserved = 'filled'
      this.#connect(this.central)
    }
    for (let pool = this.#wanting.first; pool && this.open < this.#base; pool = this.#wanting.first) {
      this.open++
      this.#connect(pool)
    }
    if (this.#wanting.first || this.open > this.#base) this.#growing?.adoptFrom(this.idle)
    for (let pool = this.#wanting.first; pool && this.#reassignments.room > 0; pool = this.#wanting.first) {
      if (this.#growing?.countFor(pool)) return
      const oldest = this.#oldestSpare()
      if (!oldest) return
      this.#reassign(pool, oldest.databasePool, oldest.connection)
    }
  }

  #oldestSpare(): { databasePool: DatabasePool; connection: Connection } | undefined {
    for (const [connection, databasePool] of this.idle) {
      if (!this.#isInReservedSlot(databasePool)) return { databasePool, connection }
    }
    return undefined
  }

  #dispatchSoon(): void {
    if (this.#dispatchIsDue) return
    this.#dispatchIsDue = true
    setImmediate(() => {
      this.#dispatchIsDue = false
      this.#dispatch()
    })
  }

  #grow(room: SpareRoom, most: number): void {
    const last = this.open + most
    for (const pool of this.#wanting.toArray()) {
      if (this.open >= last) return
      if (!room.fits(pool.destination)) continue
      room.take(pool.destination)
      this.open++
      this.#connect(pool, Promise.resolve())
    }
  }

  /** What is lent now is closed when it comes back: `release` sees to that. */
  #shrink(capacity: SpareCapacity | undefined): void {
    const { idle } = this
    for (const [connection, pool] of [...idle].slice(0, Math.max(0, this.#kept - this.cap)))
      this.discard(pool, connection)
    for (const [connection, pool] of overOwnLimits(capacity, [idle, this.#connections], this.#kept - this.#base)) {
      this.#retireOne(pool, connection)
    }
  }

  /** Closes the connection now if it is idle, and else when it comes back. */
  #retireOne(pool: DatabasePool, connection: Connection): void {
    connection.retired = true
    if (pool.idle.includes(connection)) this.discard(pool, connection)
  }

  #reassign(pool: DatabasePool, giver: DatabasePool, connection: Connection): void {
    this.#connect(pool, this.#close(giver, connection))
    this.context.detached(() => this.#reassignments.warnIfFrequent(pool.destination.server, this.#growing?.obstacle))
  }

  /** Opens a connection in a slot that is already counted. With `vacated` it waits for that, and is paced as a reassignment. */
  #connect(pool: DatabasePool, vacated?: Promise<void>): void {
    this.context.detached(() => {
      const opening = this.#connector.open(pool, vacated, (opened) => this.#takeIn(pool, opened))
      if (vacated) void this.#reassignments.add(opening)
      this.changes.add(pool, opening)
    })
    this.#wanting.delete(pool)
    this.#queue(pool)
  }

  #takeIn(pool: DatabasePool, connection: Connection | undefined): void {
    if (!connection) {
      this.#free(pool)
      return
    }
    pool.connections.add(connection)
    this.#connections.set(connection, pool)
    this.failovers.opened(pool, connection)
    this.release(pool, connection)
    this.consider(pool)
  }

  #fail(pool: DatabasePool, cause: unknown): void {
    pool.backOff(cause)
    this.#wanting.delete(pool)
    if (pool.isDown) pool.failWaiters(cause)
    // The server's own limit is below the cap, and one of our idle connections is the only room that we can make.
    const spare = pool.foundServerFull ? this.idle.oldest : undefined
    if (spare) this.discard(spare.databasePool, spare.connection)
  }

  #close(pool: DatabasePool, connection: Connection): Promise<void> {
    this.idle.delete(pool, connection)
    pool.connections.delete(connection)
    this.#connections.delete(connection)
    this.#growing?.forget(connection)
    const closed = this.context.detached(() => connection.close().then(() => this.onShrink(pool)))
    this.changes.add(pool, closed)
    return closed
  }

  #free(pool: DatabasePool): void {
    const { central } = this
    const isLast = pool.isCentral && central && central.connections.size + central.opening === 0
    if (isLast && this.#reserved === 'filled') this.#reserved = 'empty'
    else this.open--
    this.consider(pool)
    this.onShrink(pool)
  }
}

/** Picks up to `most` of the `candidates`, in their order, until each role and database has a fifth of its limit free. */
function overOwnLimits(
  capacity: SpareCapacity | undefined,
  candidates: Iterable<[Connection, DatabasePool]>[],
  most: number,
): [Connection, DatabasePool][] {
  if (!capacity) return []
  const excessOf = (spare: ReadonlyMap<string, number>) =>
    new Map([...spare].filter(([, count]) => count < 0).map(([name, count]) => [name, -count]))
  const roles = excessOf(capacity.roles)
  const databases = excessOf(capacity.databases)
  const picked = new Map<Connection, DatabasePool>()
  if (roles.size + databases.size === 0) return []

  for (const [connection, databasePool] of candidates.flatMap((some) => [...some])) {
    if (picked.size >= most) break
    const { user, database } = databasePool.destination
    const ofRole = roles.get(user) ?? 0
    const ofDatabase = databases.get(database) ?? 0
    if (picked.has(connection) || Math.max(ofRole, ofDatabase) <= 0) continue
    roles.set(user, ofRole - 1)
    databases.set(database, ofDatabase - 1)
    picked.set(connection, databasePool)
  }
  return [...picked]
}
