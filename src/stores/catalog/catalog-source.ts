import { SerialQueue } from '../../async.js'
import type { CheckedConfig } from '../../config/checks/check-config.js'
import type { Rules } from '../../config/checks/check-tenant.js'
import { show } from '../../config/checks/problems.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { tlsWeakness } from '../../config/connection-strings/tls.js'
import { type Data, without } from '../../config/data.js'
import { isOwnError, TenantUnavailable, withCause } from '../../errors.js'
import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import type { ChangeListener } from '../directory.js'
import type { HoldStore, HoldsListener } from '../hold-store.js'
import { loggable, storeUnavailable } from '../outage.js'
import type { Draft, Source } from '../source.js'
import { Mirror } from '../stored-tenants.js'
import { CatalogConnection } from './catalog-connection.js'
import { writeHold } from './catalog-holds.js'
import { CatalogReservations } from './catalog-reservations.js'
import type { CatalogAddress } from './connect.js'
import { type Changes, type Position, readChanges } from './read-changes.js'
import { CHANNEL, ensureTables, type Queryable } from './tables.js'

/** The Postgres catalog, mirrored whole: a lookup is never a query, whatever it asks for. */
export class CatalogSource implements Source {
  readonly expandsAll = false
  readonly holds: HoldStore = {
    noticeMs: 2 * timings.catalogPollMs,
    read: () => this.#sync(),
    write: (id, ms) => this.#hold(id, ms).catch(asOwnError),
  }
  readonly #onHolds: HoldsListener
  readonly #url: string
  readonly #connection: CatalogConnection
  readonly #mirror: Mirror
  readonly #reservations: CatalogReservations
  readonly #log: Logger
  readonly #queue = new SerialQueue()
  /** How far the mirror has come. Without it, everything is read. */
  #position: Position | undefined
  /** A sync that has not started, and so will see every change made until now. */
  #nextSync: Promise<void> | undefined
  #poll: NodeJS.Timeout | undefined
  #outage: string | undefined

  constructor(address: CatalogAddress, rules: Rules, announce: ChangeListener, onHolds: HoldsListener, log: Logger) {
    this.#onHolds = onHolds
    this.#url = address.url
    this.#connection = new CatalogConnection(address, {
      onNotify: () => void this.#follow(),
      onReplaced: () => this.#reservations.startAfresh(),
    })
    this.#mirror = new Mirror(rules, announce, log)
    this.#reservations = new CatalogReservations(address, this.#connection)
    this.#log = log
    const weakness = tlsWeakness(address.url, address.options)
    if (weakness) log.warn(`${weakness.problem} ${weakness.fix}`)
  }

  async open(watch: boolean): Promise<this> {
    if (watch)
      this.#poll = setTimeout(() => this.#follow().then(() => this.#poll?.refresh()), timings.catalogPollMs).unref()
    try {
      await this.#queue.run(() => ensureTables(this.#connection.sql))
      await this.#sync()
      return this
    } catch (error) {
      await this.close()
      if (isOwnError(error)) throw error
      const { server, database } = parseConnectionString(this.#url)
      const cause = loggable(error)
      throw withCause(
        new TenantUnavailable(`The catalog in ${show(database)} on ${server} can't be opened: ${cause.message}`),
        cause,
      )
    }
  }

  get index() {
    return this.#mirror.index
  }

  byId(id: string) {
    return this.#mirror.byId(id)
  }

  byHost(host: string) {
    return this.#mirror.byHost(host)
  }

  invalid() {
    return this.#mirror.invalid()
  }

  async list() {
    // In an outage the last good state answers, and at once.
    if (this.#outage === undefined) await this.#sync().catch((error) => this.#noteOutage(error))
    const rankOf = (id: string) => this.#mirror.rows.get(id)?.rank ?? 0
    return [...this.index.records.values()].sort((a, b) => rankOf(a.id) - rankOf(b.id))
  }

  prepare({ rules }: CheckedConfig) {
    return this.#mirror.prepare({ ...rules, catalog: this.index.rules.catalog })
  }

  refresh(): Promise<void> {
    const task = async () => {
      await this.#connection.head('read')
      this.#take(await readChanges(this.#connection.sql, undefined, this.#mirror.rows))
    }
    return this.#queue.run(task).catch(asOwnError)
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    const transaction = async (tx: Queryable, isPooled: boolean) => {
      // A writer that hangs must not hold up all the others for good.
      await tx`
        select set_config('lock_timeout', '10s', true), set_config('idle_in_transaction_session_timeout', '30s', true),
          set_config('tenantry.checked', 'on', true)`
      await tx`select from tenantry.catalog for update`
      this.#take(await this.#read(tx))
      return { result: await fn(this.#draft(tx, id, isPooled)), changes: await this.#read(tx) }
    }
    const task = async () => {
      const { isDirect } = await this.#connection.head('write')
      const { result, changes } = await this.#connection.sql.begin('isolation level read committed', (tx) =>
        transaction(tx, !isDirect),
      )
      this.#take(changes)
      return result
    }
    return this.#queue.run(task).catch(asOwnError)
  }

  async close(): Promise<void> {
    clearTimeout(this.#poll)
    this.#poll = undefined
    await Promise.all([this.#connection.close(), this.#reservations.close()])
  }

  #draft(tx: Queryable, id: string, isPooled: boolean): Draft {
    const json = (input: Data) => JSON.stringify(without(input, ['id']))
    return {
      stored: () => this.#mirror.stored(id),
      reservations: () => this.#reservations.live(tx),
      reserve: (reservation) => this.#reservations.reserve(tx, reservation, isPooled),
      async create(input) {
        await tx`insert into tenantry.tenants (id, tenant) values (${id}, ${json(input)}::text::json)`
      },
      async update(input) {
        await tx`update tenantry.tenants set tenant = ${json(input)}::text::json where id = ${id}`
      },
      async remove() {
        await tx`delete from tenantry.tenants where id = ${id}`
      },
    }
  }

  async #hold(id: string, ms: number): Promise<void> {
    await this.#queue.run(async () => {
      await this.#connection.head('write')
      await writeHold(this.#connection.sql, id, ms)
    })
    await this.#sync()
  }

  #read(sql: Queryable): Promise<Changes> {
    return readChanges(sql, this.#position, this.#mirror.rows)
  }

  #take({ rows, ...position }: Changes): void {
    this.#position = position
    this.#mirror.apply(rows)
    if (this.#outage !== undefined) this.#log.info('The catalog is back')
    this.#outage = undefined
  }

  #sync(): Promise<void> {
    this.#nextSync ??= this.#queue.run(async () => {
      this.#nextSync = undefined
      const { revision, history, isDirect, isListening, holds } = await this.#connection.head('read')
      const { sql } = this.#connection
      if (revision !== this.#position?.revision || history !== this.#position.history) this.#take(await this.#read(sql))
      this.#onHolds(holds)
      // Through a pooler, LISTEN would stay behind on a connection that others use.
      if (isListening || !isDirect || this.#poll === undefined) return
      // The driver's own `listen` would take another connection, and keep the process alive. A standby refuses this.
      await sql.unsafe(`listen ${CHANNEL}`).catch(() => {})
    })
    return this.#nextSync
  }

  async #follow(): Promise<void> {
    await this.#sync().catch((error) => this.#poll && this.#noteOutage(error))
  }

  #noteOutage(error: unknown): void {
    this.#position = undefined
    const err = loggable(error)
    if (err.message !== this.#outage)
      this.#log.error({ err }, "The catalog can't be read, and the last good state stays in use")
    // With no poll to end an outage, every call tries for itself.
    if (this.#poll) this.#outage = err.message
  }
}

function asOwnError(error: unknown): never {
  throw isOwnError(error) ? error : storeUnavailable(error)
}
