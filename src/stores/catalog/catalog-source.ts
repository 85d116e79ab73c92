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
import { poll, sharedRead } from '../following.js'
import type { HoldStore, HoldsListener } from '../hold-store.js'
import { loggable, storeUnavailable } from '../outage.js'
import type { Draft, Source } from '../source.js'
import { StoredTenants } from '../stored-tenants.js'
import { type CatalogAddress, CatalogConnection } from './catalog-connection.js'
import { writeHold } from './catalog-holds.js'
import { CatalogReservations } from './catalog-reservations.js'
import { type Changes, type Position, readChanges } from './read-changes.js'
import { CHANNEL, ensureTables, lockCatalog, type Queryable } from './tables.js'

/** The Postgres catalog, copied whole: a lookup is never a query, whatever it asks for. */
export class CatalogSource extends StoredTenants implements Source {
  readonly expandsAll = false
  readonly holds: HoldStore = {
    noticeMs: 2 * timings.catalogPollMs,
    read: () => this.#sync(),
    write: (id, ms) => this.#hold(id, ms).catch(asOwnError),
  }
  readonly #connection: CatalogConnection
  readonly #reservations: CatalogReservations
  readonly #queue = new SerialQueue()
  /** How far the copy has come. Without it, everything is read. */
  #position: Position | undefined
  readonly #sync = sharedRead(this.#queue, () => this.#catchUp())
  /** Set while the catalog is followed. */
  #stopPolling: (() => void) | undefined
  #outage: string | undefined

  constructor(
    private readonly address: CatalogAddress,
    rules: Rules,
    announce: ChangeListener,
    private readonly onHolds: HoldsListener,
    log: Logger,
  ) {
    super(rules, announce, log)
    this.#connection = new CatalogConnection(address, {
      onNotify: () => void this.#follow(),
      onReplaced: () => this.#reservations.startAfresh(),
    })
    this.#reservations = new CatalogReservations(address, this.#connection)
    const weakness = tlsWeakness(address.url, address.options)
    if (weakness) log.warn(`${weakness.problem} ${weakness.fix}`)
  }

  async open(watch: boolean): Promise<this> {
    if (watch) this.#stopPolling = poll(timings.catalogPollMs, () => this.#follow())
    try {
      await this.#queue.run(() => ensureTables(this.#connection.sql))
      await this.#sync()
      return this
    } catch (error) {
      await this.close()
      if (isOwnError(error)) throw error
      const { server, database } = parseConnectionString(this.address.url)
      const cause = loggable(error)
      throw withCause(
        new TenantUnavailable(`The catalog in ${show(database)} on ${server} can't be opened: ${cause.message}`),
        cause,
      )
    }
  }

  async list() {
    // In an outage the last good state answers, and at once.
    if (this.#outage === undefined) await this.#sync().catch((error) => this.#noteOutage(error))
    const rankOf = (id: string) => this.rows.get(id)?.rank ?? 0
    return [...this.index.records.values()].sort((a, b) => rankOf(a.id) - rankOf(b.id))
  }

  override prepare({ rules }: Pick<CheckedConfig, 'rules'>) {
    return super.prepare({ rules: { ...rules, catalog: this.index.rules.catalog } })
  }

  refresh(): Promise<void> {
    const task = async () => {
      await this.#connection.head('read')
      this.#take(await readChanges(this.#connection.sql, undefined, this.rows))
    }
    return this.#queue.run(task).catch(asOwnError)
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    const transaction = async (tx: Queryable, isPooled: boolean) => {
      await lockCatalog(tx)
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
    this.#stopPolling?.()
    this.#stopPolling = undefined
    await Promise.all([this.#connection.close(), this.#reservations.close()])
  }

  #draft(tx: Queryable, id: string, isPooled: boolean): Draft {
    const json = (input: Data) => JSON.stringify(without(input, ['id']))
    return {
      stored: () => this.stored(id),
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
    return readChanges(sql, this.#position, this.rows)
  }

  #take({ rows, ...position }: Changes): void {
    this.#position = position
    this.apply(rows)
    if (this.#outage !== undefined) this.log.info('The catalog is back')
    this.#outage = undefined
  }

  async #catchUp(): Promise<void> {
    const { revision, history, isDirect, isListening, holds } = await this.#connection.head('read')
    const { sql } = this.#connection
    if (revision !== this.#position?.revision || history !== this.#position.history) this.#take(await this.#read(sql))
    this.onHolds(holds)
    // Through a pooler, LISTEN would stay behind on a connection that others use.
    if (isListening || !isDirect || !this.#stopPolling) return
    // The driver's own `listen` would take another connection, and keep the process alive. A standby refuses this.
    await sql.unsafe(`listen ${CHANNEL}`).catch(() => {})
  }

  async #follow(): Promise<void> {
    await this.#sync().catch((error) => this.#stopPolling && this.#noteOutage(error))
  }

  #noteOutage(error: unknown): void {
    this.#position = undefined
    const err = loggable(error)
    if (err.message !== this.#outage)
      this.log.error({ err }, "The catalog can't be read, and the last good state stays in use")
    // With no poll to end an outage, every call tries for itself.
    if (this.#stopPolling) this.#outage = err.message
  }
}

function asOwnError(error: unknown): never {
  throw isOwnError(error) ? error : storeUnavailable(error)
}
