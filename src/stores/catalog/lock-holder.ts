import { randomInt } from 'node:crypto'
import type { Sql } from 'postgres'
import { timings } from '../../timings.js'
import { type CatalogAddress, connect } from './connect.js'
import { LOCK_CLASS } from './tables.js'

/**
 * A reservation counts while its holder's advisory lock is held. The lock belongs to an open transaction, which works
 * through a pooler, and which ends when the process dies or, if its machine vanishes, falls silent.
 */
export class LockHolder {
  readonly key = randomInt(1, 2 ** 31)
  readonly ready: Promise<void>
  users = 0
  isLost = false
  readonly #sql: Sql
  #heartbeat: NodeJS.Timeout | undefined

  constructor(address: CatalogAddress) {
    this.#sql = connect(address)
    this.ready = this.#lock()
  }

  async end(): Promise<void> {
    this.isLost = true
    clearInterval(this.#heartbeat)
    await this.#sql.end({ timeout: 0 })
  }

  async #lock(): Promise<void> {
    const session = await this.#sql.reserve()
    await session`begin isolation level read committed`
    await session`
      select set_config('idle_in_transaction_session_timeout', '30s', true),
        pg_advisory_xact_lock(${LOCK_CLASS}::int, ${this.key}::int)`
    // The simple protocol leaves no snapshot behind, which CREATE INDEX CONCURRENTLY would wait for.
    const beat = () => session`select 1`.simple()
    await beat()
    const lose = () => {
      this.isLost = true
    }
    if (!this.isLost) this.#heartbeat = setInterval(() => beat().catch(lose), timings.catalogHeartbeatMs).unref()
  }
}
