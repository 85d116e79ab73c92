import type { PoolConfig } from '../../config/types.js'
import type { Logger } from '../../log.js'
import type { Census } from './census.js'
import { ChurnWarning } from './churn-warning.js'
import type { Connection } from './connection.js'
import { Connector } from './connector.js'
import type { DatabasePool } from './database-pool.js'
import { Failovers } from './failovers.js'
import { BASE_CAP, GrowingCap } from './growing-cap.js'
import { IdleConnections } from './idle-connections.js'
import { OrderedSet } from './ordered-set.js'
import { overOwnLimits } from './over-limit.js'
import { PendingChanges } from './pending-changes.js'
import type { SpareRoom } from './spare-room.js'
import { Swaps } from './swaps.js'
import { holdOffOf, mustGiveWay } from './turns.js'

export interface PoolContext {
  readonly pool: PoolConfig
  readonly log: Logger
  /** Sockets and timers outlive the request that starts them, and must not keep its async context alive. */
  detached<T>(fn: () => T): T
}

/** Keeps the connections to one Postgres server under the cap, and decides which database pool has them. */
export class ServerPool {
  /** Places under the cap that are taken, by connections that are opening and closing too. */
  open = 0
  readonly idle: IdleConnections
  readonly failovers = new Failovers((databasePool, connection) => this.discard(databasePool, connection))
  readonly changes = new PendingChanges()
  /** The places that are the process's own, whatever else uses the server. */
  readonly #base: number
  readonly #growing: GrowingCap | undefined
  readonly #connections = new Map<Connection, DatabasePool>()
  /** Database pools that wait for a place. */
  readonly #wanting = new OrderedSet<DatabasePool>()
  /** The most places that one database pool's connects may hold. */
  readonly #connectLimit: number
  readonly #connector: Connector
  readonly #swaps: Swaps
  readonly #churn: ChurnWarning
  #dispatchIsDue = false
  #closed = false

  constructor(
    private readonly context: PoolContext,
    private readonly onShrink: (databasePool: DatabasePool) => void,
  ) {
    this.#base = context.pool.maxConnections ?? BASE_CAP
    this.#connectLimit = Math.ceil(this.#base / 4)
    this.#swaps = new Swaps(this.#base, () => this.#dispatch())
    this.#churn = new ChurnWarning(context)
    this.idle = new IdleConnections(context, (databasePool, connection) => this.discard(databasePool, connection))
    this.#connector = new Connector(context, this.#connectLimit, {
      onLost: (databasePool, connection) => connection.borrower || this.discard(databasePool, connection),
      onFailure: (databasePool, cause) => this.#fail(databasePool, cause),
    })
    if (context.pool.maxConnections !== undefined) return
    this.#growing = new GrowingCap(context, {
      burst: this.#swaps.most,
      open: () => this.open,
      connecting: () => Array.from(this.#connector.attempts, ({ databasePool }) => databasePool.destination),
      hasWaiters: () => this.#wanting.size > 0,
      grow: (room) => this.#grow(room),
      shrink: (census) => this.#shrink(census),
      release: (databasePool, connection) => this.release(databasePool, connection),
      dispatch: () => this.#dispatch(),
    })
  }

  get cap(): number {
    return this.#growing?.value ?? this.#base
  }

  /** Call after any change to what the database pool needs. */
  consider(databasePool: DatabasePool): void {
    this.#queue(databasePool)
    this.#dispatch()
  }

  /** Takes a connection back, or takes in a new one. */
  release(databasePool: DatabasePool, connection: Connection): void {
    const now = performance.now()
    this.#wanting.sendToBack(databasePool)
    const next = this.#wanting.first
    if (connection.lost || connection.retired || databasePool.users === 0 || this.#kept > this.cap) {
      this.discard(databasePool, connection)
    } else if (this.#growing?.adopt(databasePool, connection, now)) {
      this.#queue(databasePool)
    } else if (
      next &&
      next !== databasePool &&
      this.#swaps.hasRoom &&
      !this.#growing?.mayGrowFor(next) &&
      mustGiveWay(databasePool, connection, next, now, this.context.pool)
    ) {
      this.#swap(next, databasePool, connection)
      this.consider(databasePool)
    } else if (databasePool.claimants.first) {
      if (next?.connections.size) this.#wanting.sendToBack(next)
      databasePool.claimants.first.serve(connection)
      this.#queue(databasePool)
    } else {
      this.idle.add(databasePool, connection, now)
      // Not at once: its borrower's next statement is often a few promises away.
      if (next) this.#dispatchSoon()
    }
  }

  discard(databasePool: DatabasePool, connection: Connection): void {
    // Discarding one connection can hand the place of another to a waiter, before a loop gets to it.
    if (!databasePool.connections.has(connection)) return
    const freed = this.#close(databasePool, connection).then(() => this.#free(databasePool))
    this.changes.add(databasePool, freed)
    this.consider(databasePool)
  }

  /** Closes the database pool's idle connections now, and its others when they come back. */
  async retire(databasePool: DatabasePool): Promise<void> {
    for (const connection of databasePool.connections) connection.retired = true
    for (const connection of [...databasePool.connections])
      if (!connection.borrower) this.discard(databasePool, connection)
    await this.changes.settled((changing) => changing === databasePool)
  }

  async close(databasePools: DatabasePool[]): Promise<void> {
    this.#closed = true
    this.#connector.close()
    this.#growing?.close()
    for (const databasePool of databasePools) {
      this.#queue(databasePool)
      for (const connection of [...databasePool.connections]) this.discard(databasePool, connection)
    }
    await this.changes.settled(() => true)
  }

  /** Places that are taken, and not about to come free. */
  get #kept(): number {
    return this.#connections.size + this.#connector.attempts.size
  }

  #queue(databasePool: DatabasePool): void {
    // Until a database pool has answered, it may hang, so it gets one place to find out.
    const mostOpening = databasePool.connections.size === 0 || databasePool.failure ? 1 : this.#connectLimit
    const isContent = databasePool.waiting <= databasePool.opening || databasePool.opening >= mostOpening
    if (this.#closed || isContent || this.#growing?.hasMost(databasePool)) {
      this.#wanting.delete(databasePool)
      databasePool.stopTimer()
      if (databasePool.waiting === 0) databasePool.hasHeldOff = false
    } else if (!this.#wanting.has(databasePool) && !databasePool.timer) {
      const isStorm = this.#connector.attempts.size - databasePool.opening >= this.#swaps.most
      const delay = Math.max(holdOffOf(databasePool, this.open >= this.#base, isStorm), databasePool.backOffLeft)
      if (delay > 0) {
        databasePool.timer = this.context.detached(() => setTimeout(() => this.#resume(databasePool), delay))
      } else {
        databasePool.wantingSince = performance.now()
        this.#wanting.add(databasePool)
      }
    }
  }

  #resume(databasePool: DatabasePool): void {
    databasePool.stopTimer()
    databasePool.hasHeldOff = true
    this.consider(databasePool)
  }

  #dispatch(): void {
    for (
      let databasePool = this.#wanting.first;
      databasePool && this.open < this.#base;
      databasePool = this.#wanting.first
    ) {
      this.open++
      this.#connect(databasePool)
    }
    if (this.#wanting.first || this.open > this.#base) this.#growing?.adoptFrom(this.idle)
    for (
      let databasePool = this.#wanting.first;
      databasePool && this.#swaps.hasRoom;
      databasePool = this.#wanting.first
    ) {
      if (this.#growing?.countFor(databasePool)) return
      const oldest = this.idle.oldest
      if (!oldest) return
      this.#swap(databasePool, oldest.databasePool, oldest.connection)
    }
  }

  #dispatchSoon(): void {
    if (this.#dispatchIsDue) return
    this.#dispatchIsDue = true
    setImmediate(() => {
      this.#dispatchIsDue = false
      this.#dispatch()
    })
  }

  #grow(room: SpareRoom): void {
    for (const databasePool of this.#wanting.toArray()) {
      if (!this.#swaps.hasRoom) return
      if (!room.fits(databasePool.destination)) continue
      room.take(databasePool.destination)
      this.open++
      this.#connect(databasePool, Promise.resolve())
    }
  }

  /** Closes idle connections until the cap holds. If they are too few, `release` closes others as they come back. */
  #shrink(census: Census | undefined): void {
    for (let idle = this.idle.oldest; idle && this.#kept > this.cap; idle = this.idle.oldest) {
      this.discard(idle.databasePool, idle.connection)
    }
    if (!census) return
    const idleFirst = [...this.idle, ...this.#connections]
    for (const [connection, databasePool] of overOwnLimits(census, idleFirst, this.#kept - this.#base)) {
      connection.retired = true
      if (databasePool.idle.includes(connection)) this.discard(databasePool, connection)
    }
  }

  #swap(databasePool: DatabasePool, giver: DatabasePool, connection: Connection): void {
    this.#connect(databasePool, this.#close(giver, connection))
    this.context.detached(() => this.#churn.countSwap(databasePool.destination.server, this.#growing?.obstacle))
  }

  /** Opens a connection in a place that is already counted. With `vacated` it waits for that, and is paced as a swap. */
  #connect(databasePool: DatabasePool, vacated?: Promise<void>): void {
    this.context.detached(() => {
      const opening = this.#connector.open(databasePool, vacated, (opened) => this.#takeIn(databasePool, opened))
      if (vacated) this.#swaps.add(opening)
      this.changes.add(databasePool, opening)
    })
    this.#wanting.delete(databasePool)
    this.#queue(databasePool)
  }

  #takeIn(databasePool: DatabasePool, connection: Connection | undefined): void {
    if (connection) {
      databasePool.connections.add(connection)
      this.#connections.set(connection, databasePool)
      this.failovers.opened(databasePool, connection)
      this.release(databasePool, connection)
      this.consider(databasePool)
    } else {
      this.#free(databasePool)
    }
  }

  #fail(databasePool: DatabasePool, cause: unknown): void {
    databasePool.backOff(cause)
    this.#wanting.delete(databasePool)
    if (databasePool.isDown) databasePool.failWaiters(cause)
    // The server's own limit is below the cap, and one of our idle connections is the only room that we can make.
    const spare = databasePool.foundServerFull ? this.idle.oldest : undefined
    if (spare) this.discard(spare.databasePool, spare.connection)
  }

  #close(databasePool: DatabasePool, connection: Connection): Promise<void> {
    this.idle.delete(databasePool, connection)
    databasePool.connections.delete(connection)
    this.#connections.delete(connection)
    this.#growing?.forget(connection)
    const closed = this.context.detached(() => connection.close().then(() => this.onShrink(databasePool)))
    this.changes.add(databasePool, closed)
    return closed
  }

  #free(databasePool: DatabasePool): void {
    this.open--
    this.consider(databasePool)
    this.onShrink(databasePool)
  }
}
