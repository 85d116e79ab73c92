import type { Sql } from 'postgres'
import { backOffMs } from '../../async.js'
import type { PoolConfig } from '../../config/types.js'
import type { Logger } from '../../log.js'
import { codeOf } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import type { DriverOptions } from '../types.js'
import type { Connection } from './connection.js'
import { OrderedSet } from './ordered-set.js'

const TOO_MANY_CONNECTIONS = '53300'

export interface PoolContext {
  readonly pool: PoolConfig
  readonly log: Logger
  /** The `host:port` of the central database, if there is one. */
  centralServer?(): string | undefined
  /** Sockets and timers outlive the request that starts them, and must not keep its async context alive. */
  detached<T>(fn: () => T): T
}

/** What a set of interchangeable connections leads to. */
export interface Destination {
  /** Equal for destinations that may share connections. */
  readonly key: string
  readonly server: string
  readonly database: string
  readonly user: string
  /** `own`: one tenant's. `shared`: by `schema` and `row` tenants. `once`: closed when it comes back. */
  readonly use: 'own' | 'shared' | 'once'
  options(): DriverOptions
  setUp?(sql: Sql): void
}

/** A tenant's admitted waiters, as a database pool sees them. */
export interface WaitingHandle {
  /** Gives the connection to the waiter that came first. */
  serve(connection: Connection): void
  failFirst(cause: unknown): void
}

/** The connections to one destination, who waits for them, and how connecting has gone. */
export class DatabasePool {
  readonly connections = new Set<Connection>()
  /** The most recently used is last, and is lent first, so that the others can time out. */
  readonly idle: Connection[] = []
  /** Served in turn. */
  readonly waitingHandles = new OrderedSet<WaitingHandle>()
  /** Handles that lead here. */
  users = 0
  waiting = 0
  opening = 0
  /** When it joined the server's queue for a new connection. */
  wantingSince = 0
  /** It has given its own busy connections a moment to come back. */
  hasHeldOff = false
  timer: NodeJS.Timeout | undefined
  failure: { cause: unknown; count: number; retryAt: number } | undefined

  constructor(
    readonly destination: Destination,
    readonly isCentral = false,
  ) {}

  get isAlive(): boolean {
    for (const connection of this.connections) if (!connection.lost) return true
    return false
  }

  /** Its last attempt to connect held a slot under the cap for the whole timeout. */
  get hangs(): boolean {
    return codeOf(this.failure?.cause) === 'CONNECT_TIMEOUT'
  }

  get foundServerFull(): boolean {
    return codeOf(this.failure?.cause) === TOO_MANY_CONNECTIONS
  }

  /** Waiting is pointless: it has no connection, and may not try for one yet. A full server soon has room again. */
  get isDown(): boolean {
    return this.backOffLeft > 0 && !this.foundServerFull && this.opening === 0 && !this.isAlive
  }

  get backOffLeft(): number {
    return this.failure ? this.failure.retryAt - performance.now() : 0
  }

  /** Until it has answered, it may hang, so it gets one slot to find out. After that, `mostOpening` at a time. */
  needsSlot(mostOpening: number): boolean {
    const most = this.connections.size === 0 || this.failure ? 1 : mostOpening
    return this.opening < Math.min(this.waiting, most)
  }

  holdOff(delay: number, resume: () => void): void {
    this.timer = setTimeout(() => {
      this.timer = undefined
      this.hasHeldOff = true
      resume()
    }, delay)
  }

  backOff(cause: unknown): void {
    const count = (this.failure?.count ?? 0) + 1
    this.failure = { cause, count, retryAt: performance.now() + backOffMs(timings.connectBackOff, count) }
  }

  failWaiters(cause: unknown): void {
    while (this.waitingHandles.first) this.waitingHandles.first.failFirst(cause)
  }

  stopTimer(): void {
    clearTimeout(this.timer)
    this.timer = undefined
  }
}
