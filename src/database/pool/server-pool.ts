import type { PoolConfig } from '../../config/types.js'
import type { Logger } from '../../log.js'
import { ChurnWarning } from './churn-warning.js'
import { Connection } from './connection.js'
import type { Target } from './database-pool.js'
import { Failovers } from './failovers.js'
import { IdleConnections } from './idle-connections.js'
import { Queue } from './ordered-set.js'
import { Swaps } from './swaps.js'
import { mustGiveWay } from './turns.js'

/** At the cap, how long a target waits for one of its own connections before it closes another's. */
const HOLD_OFF_MS = 10

export interface PoolContext {
  readonly pool: PoolConfig
  readonly log: Logger
  /** Sockets and timers outlive the request that starts them, and must not keep its async context alive. */
  detached<T>(fn: () => T): T
}

/** Keeps the connections to one Postgres server under the cap, and decides which target has them. */
export class Server {
  /** Places under the cap that are taken, by connections that are opening and closing too. */
  open = 0
  readonly idle: IdleConnections
  readonly failovers = new Failovers((target, connection) => this.discard(target, connection))
  /** Targets that wait for a place. */
  readonly #wanting = new Queue<Target>()
  readonly #changing = new Map<Promise<void>, Target>()
  readonly #connecting = new Set<Connection>()
  /** The most places that one target's connects may hold, and that those of all hanging targets may. */
  readonly #connectLimit: number
  readonly #swaps: Swaps
  readonly #churn: ChurnWarning
  #hangingConnects = 0
  #dispatchIsDue = false
  #closed = false

  constructor(
    private readonly context: PoolContext,
    private readonly onShrink: (target: Target) => void,
  ) {
    this.#connectLimit = Math.ceil(context.pool.maxConnections / 4)
    this.#swaps = new Swaps(context.pool.maxConnections, () => this.#dispatch())
    this.#churn = new ChurnWarning(context)
    this.idle = new IdleConnections(context, (target, connection) => this.discard(target, connection))
  }

  /** Call after any change to what the target needs. */
  consider(target: Target): void {
    this.#queue(target)
    this.#dispatch()
  }

  /** Takes a connection back, or takes in a new one. */
  release(target: Target, connection: Connection): void {
    const now = performance.now()
    this.#wanting.sendToBack(target)
    const next = this.#wanting.first
    if (connection.lost || connection.retired || target.users === 0) {
      this.discard(target, connection)
    } else if (
      next &&
      next !== target &&
      this.#swaps.hasRoom &&
      mustGiveWay(target, connection, next, now, this.context.pool)
    ) {
      this.#connect(next, this.#close(target, connection))
      this.consider(target)
    } else if (target.claimants.first) {
      if (next?.connections.size) this.#wanting.sendToBack(next)
      target.claimants.first.serve(connection)
      this.#queue(target)
    } else {
      this.idle.add(target, connection, now)
      // Not at once: its borrower's next statement is often a few promises away.
      if (next) this.#dispatchSoon()
    }
  }

  discard(target: Target, connection: Connection): void {
    // Discarding one connection can hand the place of another to a waiter, before a loop gets to it.
    if (!target.connections.has(connection)) return
    const freed = this.#close(target, connection).then(() => this.#free(target))
    this.#track(target, freed)
    this.consider(target)
  }

  /** Closes the target's idle connections now, and its others when they come back. */
  async retire(target: Target): Promise<void> {
    for (const connection of target.connections) connection.retired = true
    for (const connection of [...target.idle]) this.discard(target, connection)
    await this.settled((changing) => changing === target)
  }

  /** Resolves once the matching targets' connections have finished opening and closing. */
  async settled(matches: (target: Target) => boolean): Promise<void> {
    for (;;) {
      const changes = [...this.#changing].filter(([, target]) => matches(target))
      if (changes.length === 0) return
      await Promise.all(changes.map(([change]) => change))
    }
  }

  async close(targets: Target[]): Promise<void> {
    this.#closed = true
    for (const connection of this.#connecting) void connection.close()
    for (const target of targets) {
      this.#queue(target)
      for (const connection of [...target.connections]) this.discard(target, connection)
    }
    await this.settled(() => true)
  }

  #queue(target: Target): void {
    // Until a target has answered, it may hang, so it gets one place to find out.
    const mostOpening = target.connections.size === 0 || target.failure ? 1 : this.#connectLimit
    if (this.#closed || target.waiting <= target.opening || target.opening >= mostOpening) {
      this.#wanting.delete(target)
      target.stopTimer()
      if (target.waiting === 0) target.hasHeldOff = false
    } else if (!this.#wanting.has(target) && !target.timer) {
      const crowded = this.open >= this.context.pool.maxConnections
      const holdOff = crowded && target.connections.size > 0 && !target.hasHeldOff ? HOLD_OFF_MS : 0
      const delay = Math.max(holdOff, target.backOffLeft)
      if (delay > 0) {
        target.timer = this.context.detached(() => setTimeout(() => this.#resume(target), delay))
      } else {
        target.wantingSince = performance.now()
        this.#wanting.add(target)
      }
    }
  }

  #resume(target: Target): void {
    target.stopTimer()
    target.hasHeldOff = true
    this.consider(target)
  }

  #dispatch(): void {
    for (let target = this.#wanting.first; target; target = this.#wanting.first) {
      const oldest = this.idle.oldest
      if (this.open < this.context.pool.maxConnections) {
        this.open++
        this.#connect(target)
      } else if (oldest && this.#swaps.hasRoom) {
        this.#connect(target, this.#close(oldest.target, oldest.connection))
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
  #connect(target: Target, vacated?: Promise<void>): void {
    target.opening++
    this.#wanting.delete(target)
    this.#queue(target)
    this.context.detached(() => {
      const opening = this.#open(target, vacated)
      if (vacated) this.#swaps.add(opening)
      this.#track(target, opening)
      if (vacated) this.#churn.countSwap(target.destination.server)
    })
  }

  async #open(target: Target, vacated: Promise<void> | undefined): Promise<void> {
    await vacated
    const hangs = target.hangs
    const isRefused = hangs && this.#hangingConnects >= this.#connectLimit
    if (this.#closed || target.waiting === 0 || isRefused) {
      target.opening--
      if (isRefused) this.#fail(target, target.failure?.cause)
      return this.#free(target)
    }

    let connection: Connection | undefined
    if (hangs) this.#hangingConnects++
    try {
      connection = new Connection(target.destination.options(), (lost) => this.#onLost(target, lost))
      this.#connecting.add(connection)
      target.destination.setUp?.(connection.sql)
      await connection.open(this.context.pool.acquireTimeoutMs)
    } catch (cause) {
      target.opening--
      if (!this.#closed) this.#report(target, cause)
      this.#fail(target, cause)
      await connection?.close()
      return this.#free(target)
    } finally {
      if (hangs) this.#hangingConnects--
      if (connection) this.#connecting.delete(connection)
    }
    target.opening--
    target.failure = undefined
    target.connections.add(connection)
    connection.retired = this.#closed
    this.failovers.opened(target, connection)
    this.release(target, connection)
    this.consider(target)
  }

  #report({ destination: { server, database, use } }: Target, err: unknown): void {
    // The caller of a one-off connection reports the failure in its own terms.
    if (use !== 'once') this.context.log.error({ err, server, database }, 'Could not connect to the database')
  }

  #fail(target: Target, cause: unknown): void {
    target.backOff(cause)
    this.#wanting.delete(target)
    if (target.isDown) target.failWaiters(cause)
    // The server's own limit is below the cap, and one of our idle connections is the only room that we can make.
    const spare = target.foundServerFull ? this.idle.oldest : undefined
    if (spare) this.discard(spare.target, spare.connection)
  }

  #onLost(target: Target, connection: Connection): void {
    if (target.idle.includes(connection)) this.discard(target, connection)
  }

  #close(target: Target, connection: Connection): Promise<void> {
    this.idle.delete(target, connection)
    target.connections.delete(connection)
    const closed = this.context.detached(() => connection.close().then(() => this.onShrink(target)))
    this.#track(target, closed)
    return closed
  }

  #free(target: Target): void {
    this.open--
    this.consider(target)
    this.onShrink(target)
  }

  #track(target: Target, change: Promise<void>): void {
    const tracked: Promise<void> = change.then(() => void this.#changing.delete(tracked))
    this.#changing.set(tracked, target)
  }
}
