import type { Connection } from './connection.js'
import type { DatabasePool, PoolContext } from './database-pool.js'

/** A server's idle connections, of which there are never more than the cap. One timer serves them all. */
export class IdleConnections {
  /** In the order in which they fell idle. */
  readonly #databasePools = new Map<Connection, DatabasePool>()
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly context: PoolContext,
    private readonly onTimeout: (databasePool: DatabasePool, connection: Connection) => void,
  ) {}

  get size(): number {
    return this.#databasePools.size
  }

  get oldest(): { databasePool: DatabasePool; connection: Connection } | undefined {
    for (const [connection, databasePool] of this.#databasePools) return { databasePool, connection }
    return undefined
  }

  [Symbol.iterator](): Iterator<[Connection, DatabasePool]> {
    return this.#databasePools.entries()
  }

  add(databasePool: DatabasePool, connection: Connection, now: number): void {
    connection.idleSince = now
    databasePool.idle.push(connection)
    this.#databasePools.set(connection, databasePool)
    if (!this.#timer) this.#sweepIn(this.context.pool.idleTimeoutMs)
  }

  take(databasePool: DatabasePool): Connection | undefined {
    const connection = databasePool.idle.pop()
    if (connection) this.#databasePools.delete(connection)
    return connection
  }

  delete(databasePool: DatabasePool, connection: Connection): void {
    if (this.#databasePools.delete(connection)) databasePool.idle.splice(databasePool.idle.indexOf(connection), 1)
  }

  stopTimer(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  #sweepIn(delay: number): void {
    this.#timer = this.context.detached(() => setTimeout(() => this.#sweep(), delay).unref())
  }

  #sweep(): void {
    this.#timer = undefined
    for (let idle = this.oldest; idle; idle = this.oldest) {
      const left = idle.connection.idleSince + this.context.pool.idleTimeoutMs - performance.now()
      if (left > 0) {
        this.#sweepIn(left)
        return
      }
      this.onTimeout(idle.databasePool, idle.connection)
    }
  }
}
