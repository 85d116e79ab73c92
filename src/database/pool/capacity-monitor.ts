import { timings } from '../../timings.js'
import { announce, type Census, isDirect, takeCensus } from './census.js'
import type { Connection } from './connection.js'
import type { DatabasePool } from './database-pool.js'

/** One of the pool's connections, kept from tenants for a while to count the server's clients and hold a claim. */
export class CapacityMonitor {
  #claim = 0
  #isDirect: boolean | undefined

  constructor(
    readonly databasePool: DatabasePool,
    readonly connection: Connection,
  ) {}

  /** It is due to be closed, may lead to a former primary, or is a connection that its tenants can't replace. */
  get mustBeRelieved(): boolean {
    const { connection, databasePool } = this
    if (performance.now() > connection.expiresAt || connection.isReadOnly !== connection.openedReadOnly) {
      connection.retired = true
    }
    return connection.retired || !CapacityMonitor.canComeFrom(databasePool)
  }

  static canComeFrom(databasePool: DatabasePool): boolean {
    return databasePool.destination.use !== 'once' && databasePool.users > 0 && !databasePool.failure
  }

  /** Resolves with nothing behind a pooler, whose backends are not ours to count or to leave a lock on. */
  count(claim: number, readsClaims: boolean): Promise<Census | undefined> {
    return this.#withDeadline(async () => {
      this.#isDirect ??= await isDirect(this.connection.sql)
      if (!this.#isDirect) return undefined
      await this.#announce(claim)
      return takeCensus(this.connection.sql, readsClaims)
    })
  }

  /** Leaves the connection fit to be lent, or retired. */
  async standDown(): Promise<void> {
    await this.#withDeadline(() => this.#announce(0)).catch(() => {
      this.connection.retired = true
    })
  }

  async #announce(claim: number): Promise<void> {
    const previous = this.#claim
    this.#claim = claim
    await announce(this.connection.sql, claim, previous).catch((error: unknown) => {
      // There is no telling which locks the session holds now.
      this.connection.retired = true
      throw error
    })
  }

  async #withDeadline<T>(fn: () => Promise<T>): Promise<T> {
    const deadline = setTimeout(() => this.connection.sever(), timings.capacityAnswerMs).unref()
    try {
      return await fn()
    } finally {
      clearTimeout(deadline)
    }
  }
}
