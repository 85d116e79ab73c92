import { randomInt } from 'node:crypto'
import type { Sql } from 'postgres'
import { type Reservation, reservationSchema } from '../reservations.js'
import { connect } from './connect.js'
import { LOCK_CLASS, type Queryable } from './tables.js'

const HEARTBEAT_MS = 5000

/**
 * A reservation counts while its holder's advisory lock is held. The lock belongs to an open transaction, which works
 * through a pooler, and which ends when the process dies or, if its machine vanishes, falls silent.
 */
class Holder {
  readonly key = randomInt(1, 2 ** 31)
  readonly ready: Promise<void>
  users = 0
  isLost = false
  readonly #sql: Sql
  #heartbeat: NodeJS.Timeout | undefined

  constructor(url: string) {
    this.#sql = connect(url)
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
    if (!this.isLost) this.#heartbeat = setInterval(() => beat().catch(lose), HEARTBEAT_MS).unref()
  }
}

/** All the creates of one process share one holder, and so one connection, which is open only while there are any. */
export class CatalogReservations {
  readonly #url: string
  readonly #holders = new Set<Holder>()

  constructor(url: string) {
    this.#url = url
  }

  /** Called with the catalog locked, as is `reserve`. */
  async live(tx: Queryable): Promise<Reservation[]> {
    await tx`delete from tenantry.reservations where pg_try_advisory_xact_lock(${LOCK_CLASS}::int, holder)`
    const rows = await tx`select id, claims from tenantry.reservations`
    return rows.flatMap((row) => reservationSchema.safeParse(row).data ?? [])
  }

  async reserve(tx: Queryable, sql: Sql, { id, claims }: Reservation): Promise<() => Promise<void>> {
    const holder = [...this.#holders].find(({ isLost }) => !isLost) ?? new Holder(this.#url)
    this.#holders.add(holder)
    holder.users++
    const leave = async () => {
      if (--holder.users > 0) return
      this.#holders.delete(holder)
      await holder.end()
    }

    try {
      await holder.ready
      await tx`
        insert into tenantry.reservations (id, holder, claims)
        values (${id}, ${holder.key}::int, ${JSON.stringify(claims)}::text::json)`
    } catch (error) {
      await leave()
      throw error
    }
    return async () => {
      // A row that stays behind stops counting when its holder ends.
      await sql`delete from tenantry.reservations where id = ${id} and holder = ${holder.key}::int`.catch(() => {})
      await leave()
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#holders].map((holder) => holder.end()))
  }
}
