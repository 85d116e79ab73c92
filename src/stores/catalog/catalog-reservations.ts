import { randomInt } from 'node:crypto'
import type { Sql } from 'postgres'
import { within } from '../../async.js'
import { LOCK_CLASS } from '../../postgres/markers.js'
import { timings } from '../../timings.js'
import { type Reservation, reservationSchema } from '../reservations.js'
import type { CatalogConnection } from './catalog-connection.js'
import { type CatalogAddress, connect } from './catalog-connection.js'
import type { Queryable } from './tables.js'

/** The claims in `$3`, and after them the time at which the reservation ends, in the shape of one more claim. */
const CLAIMS_WITH_EXPIRY = `($3::text::jsonb || jsonb_build_array(
  jsonb_build_object('digest', 'expiry', 'at', clock_timestamp() + interval '20 seconds')))::json`

type Release = () => Promise<void>

/**
 * The reservations of this process's creates. They share one lock holder, and so one connection, which is open only
 * while there are any. Where a pooler has no second connection to give, a reservation has an expiry instead, which
 * is put off for as long as its create runs. Its `holder` is then negative.
 */
export class CatalogReservations {
  readonly #holders = new Set<LockHolder>()
  readonly #renewals = new Set<NodeJS.Timeout>()
  #poolWasFullAt = Number.NEGATIVE_INFINITY

  constructor(
    private readonly address: CatalogAddress,
    private readonly connection: CatalogConnection,
  ) {}

  /** Called with the catalog locked, as is `reserve`. */
  async live(tx: Queryable): Promise<Reservation[]> {
    await tx`
      delete from tenantry.reservations where case
        when holder < 0 then (claims -> -1 ->> 'at')::timestamptz < clock_timestamp()
        else pg_try_advisory_xact_lock(${LOCK_CLASS.catalog}::int, holder) end`
    const rows = await tx`select id, claims from tenantry.reservations`
    return rows.flatMap((row) => reservationSchema.safeParse(row).data ?? [])
  }

  async reserve(tx: Queryable, reservation: Reservation, isPooled: boolean): Promise<Release> {
    const mayHaveRoom = !isPooled || performance.now() - this.#poolWasFullAt > timings.catalogSecondConnectionRetryMs
    const locked = mayHaveRoom ? await this.#reserveByLock(tx, reservation, isPooled) : undefined
    return locked ?? this.#reserveByExpiry(tx, reservation)
  }

  /** Keeps new reservations from relying on a lock that may be held on another server. */
  startAfresh(): void {
    for (const holder of this.#holders) holder.isLost = true
  }

  async close(): Promise<void> {
    for (const renewal of this.#renewals) clearInterval(renewal)
    await Promise.all([...this.#holders].map((holder) => holder.end()))
  }

  async #reserveByLock(tx: Queryable, { id, claims }: Reservation, isPooled: boolean): Promise<Release | undefined> {
    const holder = [...this.#holders].find(({ isLost }) => !isLost) ?? new LockHolder(this.address)
    this.#holders.add(holder)
    holder.users++
    const leave = async () => {
      if (--holder.users > 0) return
      this.#holders.delete(holder)
      await holder.end()
    }

    try {
      const ready = holder.ready.then(() => true)
      if (!(await (isPooled ? within(timings.catalogSecondConnectionMs, ready, () => false) : ready))) {
        this.#poolWasFullAt = performance.now()
        await leave()
        return undefined
      }
      await tx`
        insert into tenantry.reservations (id, holder, claims)
        values (${id}, ${holder.key}::int, ${JSON.stringify(claims)}::text::json)`
    } catch (error) {
      await leave()
      throw error
    }
    return () => this.#delete(id, holder.key).then(leave)
  }

  async #reserveByExpiry(tx: Queryable, { id, claims }: Reservation): Promise<Release> {
    const key = -randomInt(1, 2 ** 31)
    const values = [id, key, JSON.stringify(claims)]
    await tx.unsafe(
      `insert into tenantry.reservations (id, holder, claims) values ($1, $2::int, ${CLAIMS_WITH_EXPIRY})`,
      values,
    )
    const renew = `update tenantry.reservations set claims = ${CLAIMS_WITH_EXPIRY} where id = $1 and holder = $2::int`
    const renewal = setInterval(
      () => this.connection.sql.unsafe(renew, values).catch(() => {}),
      timings.catalogHeartbeatMs,
    ).unref()
    this.#renewals.add(renewal)
    return () => {
      clearInterval(renewal)
      this.#renewals.delete(renewal)
      return this.#delete(id, key)
    }
  }

  async #delete(id: string, key: number): Promise<void> {
    // A row that stays behind stops counting when its holder ends, or at its expiry.
    await this.connection.sql`delete from tenantry.reservations where id = ${id} and holder = ${key}::int`.catch(
      () => {},
    )
  }
}

/**
 * A reservation counts while its holder's advisory lock is held. The lock belongs to an open transaction, which works
 * through a pooler, and which ends when the process dies or, if its machine vanishes, falls silent.
 */
class LockHolder {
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
        pg_advisory_xact_lock(${LOCK_CLASS.catalog}::int, ${this.key}::int)`
    // The simple protocol leaves no snapshot behind, which CREATE INDEX CONCURRENTLY would wait for.
    const beat = () => session`select 1`.simple()
    await beat()
    const lose = () => {
      this.isLost = true
    }
    if (!this.isLost) this.#heartbeat = setInterval(() => beat().catch(lose), timings.catalogHeartbeatMs).unref()
  }
}
