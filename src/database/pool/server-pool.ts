import type { PoolConfig } from '../../config/types.js'
import type { Logger } from '../../log.js'
import { ChurnWarning } from './churn-warning.js'
import { Connection } from './connection.js'
import type { DatabasePool } from './database-pool.js'
import { Failovers } from './failovers.js'
import { IdleConnections } from './idle-connections.js'
import { OrderedSet } from './ordered-set.js'
import { Swaps } from './swaps.js'
import { mustGiveWay } from './turns.js'

/** At the cap, how long a database pool waits for one of its own connections before it closes another's. */
const HOLD_OFF_MS = 10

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
  /** Database pools that wait for a place. */
  readonly #wanting = new OrderedSet<DatabasePool>()
  readonly #changing = new Map<Promise<void>, DatabasePool>()
  readonly #connecting = new Set<Connection>()
  /** The most places that one database pool's connects may hold, and that those of all hanging database pools may. */
  readonly #connectLimit: number
  readonly #swaps: Swaps
  readonly #churn: ChurnWarning
  #hangingConnects = 0
  #dispatchIsDue = false
  #closed = false

  constructor(
    private readonly context: PoolContext,
    private readonly onShrink: (databasePool: DatabasePool) => void,
  ) {
    this.#connectLimit = Math.ceil(context.pool.maxConnections / 4)
    this.#swaps = new Swaps(context.pool.maxConnections, () => this.#dispatch())
    this.#churn = new ChurnWarning(context)
    this.idle = new IdleConnections(context, (databasePool, connection) => this.discard(databasePool, connection))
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
    if (connection.lost || connection.retired || databasePool.users === 0) {
      this.discard(databasePool, connection)
    } else if (
      next &&
      next !== databasePool &&
      this.#swaps.hasRoom &&
      mustGiveWay(databasePool, connection, next, now, this.context.pool)
    ) {
      this.#connect(next, this.#close(databasePool, connection))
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
    this.#track(databasePool, freed)
    this.consider(databasePool)
  }

  /** Closes the database pool's idle connections now, and its others when they come back. */
  async retire(databasePool: DatabasePool): Promise<void> {
    for (const connection of databasePool.connections) connection.retired = true
    for (const connection of [...databasePool.idle]) this.discard(databasePool, connection)
    await this.settled((changing) => changing === databasePool)
  }

  /** Resolves once the matching database pools' connections have finished opening and closing. */
  async settled(matches: (databasePool: DatabasePool) => boolean): Promise<void> {
    for (;;) {
      const changes = [...this.#changing].filter(([, databasePool]) => matches(databasePool))
      if (changes.length === 0) return
      await Promise.all(changes.map(([change]) => change))
    }
  }

  async close(databasePools: DatabasePool[]): Promise<void> {
    this.#closed = true
    for (const connection of this.#connecting) void connection.close()
    for (const databasePool of databasePools) {
      this.#queue(databasePool)
      for (const connection of [...databasePool.connections]) this.discard(databasePool, connection)
    }
    await this.settled(() => true)
  }

  #queue(databasePool: DatabasePool): void {
    // Until a database pool has answered, it may hang, so it gets one place to find out.
    const mostOpening = databasePool.connections.size === 0 || databasePool.failure ? 1 : this.#connectLimit
    if (this.#closed || databasePool.waiting <= databasePool.opening || databasePool.opening >= mostOpening) {
      this.#wanting.delete(databasePool)
      databasePool.stopTimer()
      if (databasePool.waiting === 0) databasePool.hasHeldOff = false
    } else if (!this.#wanting.has(databasePool) && !databasePool.timer) {
      const crowded = this.open >= this.context.pool.maxConnections
      const holdOff = crowded && databasePool.connections.size > 0 && !databasePool.hasHeldOff ? HOLD_OFF_MS : 0
      const delay = Math.max(holdOff, databasePool.backOffLeft)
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
    for (let databasePool = this.#wanting.first; databasePool; databasePool = this.#wanting.first) {
      const oldest = this.idle.oldest
      if (this.open < this.context.pool.maxConnections) {
        this.open++
        this.#connect(databasePool)
      } else if (oldest && this.#swaps.hasRoom) {
        this.#connect(databasePool, this.#close(oldest.databasePool, oldest.connection))
      } else {
        return
      }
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

  /** Opens a connection in a place that is already counted, once its last holder has `vacated` it. */
  #connect(databasePool: DatabasePool, vacated?: Promise<void>): void {
    databasePool.opening++
    this.#wanting.delete(databasePool)
    this.#queue(databasePool)
    this.context.detached(() => {
      const opening = this.#open(databasePool, vacated)
      if (vacated) this.#swaps.add(opening)
      this.#track(databasePool, opening)
      if (vacated) this.#churn.countSwap(databasePool.destination.server)
    })
  }

  async #open(databasePool: DatabasePool, vacated: Promise<void> | undefined): Promise<void> {
    await vacated
    const hangs = databasePool.hangs
    const isRefused = hangs && this.#hangingConnects >= this.#connectLimit
    if (this.#closed || databasePool.waiting === 0 || isRefused) {
      databasePool.opening--
      if (isRefused) this.#fail(databasePool, databasePool.failure?.cause)
      return this.#free(databasePool)
    }

    let connection: Connection | undefined
    if (hangs) this.#hangingConnects++
    try {
      connection = new Connection(databasePool.destination.options(), (lost) => this.#onLost(databasePool, lost))
      this.#connecting.add(connection)
      databasePool.destination.setUp?.(connection.sql)
      await connection.open(this.context.pool.acquireTimeoutMs)
    } catch (cause) {
      databasePool.opening--
      if (!this.#closed) this.#report(databasePool, cause)
      this.#fail(databasePool, cause)
      await connection?.close()
      return this.#free(databasePool)
    } finally {
      if (hangs) this.#hangingConnects--
      if (connection) this.#connecting.delete(connection)
    }
    databasePool.opening--
    databasePool.failure = undefined
    databasePool.connections.add(connection)
    connection.retired = this.#closed
    this.failovers.opened(databasePool, connection)
    this.release(databasePool, connection)
    this.consider(databasePool)
  }

  #report({ destination: { server, database, use } }: DatabasePool, err: unknown): void {
    // The caller of a one-off connection reports the failure in its own terms.
    if (use !== 'once') this.context.log.error({ err, server, database }, 'Could not connect to the database')
  }

  #fail(databasePool: DatabasePool, cause: unknown): void {
    databasePool.backOff(cause)
    this.#wanting.delete(databasePool)
    if (databasePool.isDown) databasePool.failWaiters(cause)
    // The server's own limit is below the cap, and one of our idle connections is the only room that we can make.
    const spare = databasePool.foundServerFull ? this.idle.oldest : undefined
    if (spare) this.discard(spare.databasePool, spare.connection)
  }

  #onLost(databasePool: DatabasePool, connection: Connection): void {
    if (databasePool.idle.includes(connection)) this.discard(databasePool, connection)
  }

  #close(databasePool: DatabasePool, connection: Connection): Promise<void> {
    this.idle.delete(databasePool, connection)
    databasePool.connections.delete(connection)
    const closed = this.context.detached(() => connection.close().then(() => this.onShrink(databasePool)))
    this.#track(databasePool, closed)
    return closed
  }

  #free(databasePool: DatabasePool): void {
    this.open--
    this.consider(databasePool)
    this.onShrink(databasePool)
  }

  #track(databasePool: DatabasePool, change: Promise<void>): void {
    const tracked: Promise<void> = change.then(() => void this.#changing.delete(tracked))
    this.#changing.set(tracked, databasePool)
  }
}
