import type { PoolConfig } from '../../config/types.js'
import type { Connection } from './connection.js'
import type { Target } from './database-pool.js'

interface IdleContext {
  readonly pool: PoolConfig
  detached<T>(fn: () => T): T
}

/** A server's idle connections, of which there are never more than the cap. One timer serves them all. */
export class IdleConnections {
  /** In the order in which they fell idle. */
  readonly #targets = new Map<Connection, Target>()
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly context: IdleContext,
    private readonly onTimeout: (target: Target, connection: Connection) => void,
  ) {}

  get size(): number {
    return this.#targets.size
  }

  get oldest(): { target: Target; connection: Connection } | undefined {
    for (const [connection, target] of this.#targets) return { target, connection }
    return undefined
  }

  add(target: Target, connection: Connection, now: number): void {
    connection.idleSince = now
    target.idle.push(connection)
    this.#targets.set(connection, target)
    if (!this.#timer) this.#sweepIn(this.context.pool.idleTimeoutMs)
  }

  take(target: Target): Connection | undefined {
    const connection = target.idle.pop()
    if (connection) this.#targets.delete(connection)
    return connection
  }

  delete(target: Target, connection: Connection): void {
    if (this.#targets.delete(connection)) target.idle.splice(target.idle.indexOf(connection), 1)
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
      this.onTimeout(idle.target, idle.connection)
    }
  }
}
