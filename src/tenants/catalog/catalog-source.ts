import type { Sql } from 'postgres'
import type { CheckedConfig } from '../../config/check-config.js'
import { parseConnectionString } from '../../config/connection-string.js'
import { type Data, without } from '../../config/data.js'
import { show } from '../../config/problems.js'
import type { Rules } from '../../config/tenant-record.js'
import { isOwnError, TenantUnavailable, withCause } from '../../errors.js'
import type { Logger } from '../../log.js'
import type { ChangeListener } from '../directory.js'
import { Mirror } from '../mirror.js'
import { loggable, storeUnavailable } from '../outage.js'
import { Queue } from '../queue.js'
import type { Draft, Source } from '../source.js'
import { CatalogReservations } from './catalog-reservations.js'
import { connect } from './connect.js'
import { type Changes, readChanges } from './read-changes.js'
import { CHANNEL, ensureTables, type Queryable } from './tables.js'

const POLL_MS = 500
const EVERYTHING = -1

/** The Postgres catalog, mirrored whole: a lookup is never a query, whatever it asks for. */
export class CatalogSource implements Source {
  readonly expandsAll = false
  readonly #url: string
  readonly #sql: Sql
  readonly #mirror: Mirror
  readonly #reservations: CatalogReservations
  readonly #log: Logger
  readonly #queue = new Queue()
  #revision = EVERYTHING
  #backend: number | undefined
  /** A sync that has not started, and so will see every change made until now. */
  #nextSync: Promise<void> | undefined
  #poll: NodeJS.Timeout | undefined
  #outage: string | undefined

  constructor(url: string, rules: Rules, announce: ChangeListener, log: Logger) {
    this.#url = url
    this.#sql = connect(url, () => void this.#follow())
    this.#mirror = new Mirror(rules, announce, log)
    this.#reservations = new CatalogReservations(url)
    this.#log = log
  }

  async open(watch: boolean): Promise<this> {
    if (watch) this.#poll = setTimeout(() => this.#follow().then(() => this.#poll?.refresh()), POLL_MS).unref()
    try {
      await this.#queue.run(() => ensureTables(this.#sql))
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
    return this.#queue
      .run(async () => this.#take(await readChanges(this.#sql, EVERYTHING, this.#mirror.rows)))
      .catch(asOwnError)
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    const transaction = async (tx: Queryable) => {
      // A writer that hangs must not hold up all the others for good.
      await tx`
        select set_config('lock_timeout', '10s', true), set_config('idle_in_transaction_session_timeout', '30s', true),
          set_config('tenantry.checked', 'on', true)`
      await tx`select from tenantry.catalog for update`
      this.#take(await this.#read(tx))
      return { result: await fn(this.#draft(tx, id)), changes: await this.#read(tx) }
    }
    const task = async () => {
      const { result, changes } = await this.#sql.begin('isolation level read committed', transaction)
      this.#take(changes)
      return result
    }
    return this.#queue.run(task).catch(asOwnError)
  }

  async close(): Promise<void> {
    clearTimeout(this.#poll)
    this.#poll = undefined
    await Promise.all([this.#sql.end({ timeout: 1 }), this.#reservations.close()])
  }

  #draft(tx: Queryable, id: string): Draft {
    const json = (input: Data) => JSON.stringify(without(input, ['id']))
    return {
      stored: () => this.#mirror.stored(id),
      reservations: () => this.#reservations.live(tx),
      reserve: (reservation) => this.#reservations.reserve(tx, this.#sql, reservation),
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

  async #read(sql: Queryable): Promise<Changes> {
    const changes = await readChanges(sql, this.#revision, this.#mirror.rows)
    // A new connection may lead to a replica that missed some revisions, and has since numbered others the same.
    if (changes.backend === this.#backend || this.#revision === EVERYTHING) return changes
    return readChanges(sql, EVERYTHING, this.#mirror.rows)
  }

  #take({ rows, revision, backend }: Changes): void {
    this.#backend = backend
    this.#revision = revision
    this.#mirror.apply(rows)
    if (this.#outage !== undefined) this.#log.info('The catalog is back')
    this.#outage = undefined
  }

  #sync(): Promise<void> {
    this.#nextSync ??= this.#queue.run(async () => {
      this.#nextSync = undefined
      const changes = await this.#read(this.#sql)
      this.#take(changes)
      // Through a pooler, LISTEN would stay behind on a connection that others use.
      if (changes.isListening || changes.backend === undefined || this.#poll === undefined) return
      // The driver's own `listen` would take another connection, and keep the process alive. A standby refuses this.
      await this.#sql.unsafe(`listen ${CHANNEL}`).catch(() => {})
    })
    return this.#nextSync
  }

  async #follow(): Promise<void> {
    await this.#sync().catch((error) => this.#poll && this.#noteOutage(error))
  }

  #noteOutage(error: unknown): void {
    // Behind a pooler, this is the only sign that the server may be another one afterwards.
    this.#revision = EVERYTHING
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
