import { SerialQueue } from '../../async.js'
import type { CheckedConfig } from '../../config/checks/check-config.js'
import type { Rules } from '../../config/checks/check-tenant.js'
import type { Data } from '../../config/data.js'
import { normalizeId } from '../../config/ids.js'
import type { TenantInput } from '../../config/types.js'
import { ConfigInvalid } from '../../errors.js'
import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import type { ChangeListener } from '../directory.js'
import { storeUnavailable } from '../outage.js'
import { LocalReservations } from '../reservations.js'
import type { Draft, Source } from '../source.js'
import type { TenantStore } from '../store.js'
import { Mirror } from '../stored-tenants.js'
import { StoreLookups } from './store-lookups.js'
import { StoreReader } from './store-reader.js'
import { within } from './within.js'

/** The user's own store. It is listed at start, because only the whole shows which tenants would share data. */
export class StoreSource implements Source {
  readonly expandsAll = false
  readonly #store: TenantStore
  readonly #mirror: Mirror
  readonly #reader: StoreReader
  readonly #lookups: StoreLookups
  readonly #reservations = new LocalReservations()
  readonly #writes = new SerialQueue()
  readonly #lists = new SerialQueue()
  #nextList: Promise<string[]> | undefined
  #isListed = false
  #triedAt = Number.NEGATIVE_INFINITY
  #stopWatching: unknown
  #isClosed = false

  constructor(store: TenantStore, rules: Rules, announce: ChangeListener, log: Logger) {
    this.#store = store
    this.#mirror = new Mirror(rules, announce, log)
    this.#reader = new StoreReader(store, this.#mirror, log)
    this.#lookups = new StoreLookups(this.#reader, this.#mirror, log, () => this.#catchUp())
  }

  async open(watch: boolean): Promise<this> {
    if (watch) this.#stopWatching = await this.#store.watch?.((id) => this.#changed(id))
    // A store that is down now makes its tenants unavailable, and does not keep the process from starting.
    await this.#list().catch((error) => this.#lookups.noteOutage(error))
    return this
  }

  get index() {
    return this.#mirror.index
  }

  get isSilent(): boolean {
    return this.#store.watch === undefined
  }

  reread(id: string): Promise<void> {
    return this.#reader.byId(id)
  }

  byId(id: string) {
    return this.#isListed ? this.#lookups.byId(id) : this.#firstList().then(() => this.#lookups.byId(id))
  }

  byHost(host: string) {
    return this.#isListed ? this.#lookups.byHost(host) : this.#firstList().then(() => this.#lookups.byHost(host))
  }

  invalid() {
    return this.#mirror.invalid()
  }

  async list() {
    const ids = await this.#list().catch((error) => {
      if (!this.#isListed) throw storeUnavailable(error)
      this.#lookups.noteOutage(error)
      return [...this.#mirror.rows.keys()]
    })
    return ids.flatMap((id) => this.index.records.get(id) ?? [])
  }

  prepare({ rules }: CheckedConfig) {
    return this.#mirror.prepare(rules)
  }

  async refresh(): Promise<void> {
    this.#lookups.expireMisses()
    await this.#list().catch(asOutage)
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    return this.#writes.run(async () => {
      await this.#list().catch(asOutage)
      if (!this.#mirror.rows.has(id)) await this.#reader.byId(id).catch(asOutage)
      return fn(this.#draft(id))
    })
  }

  async close(): Promise<void> {
    const stop = this.#stopWatching
    this.#stopWatching = undefined
    this.#isClosed = true
    if (typeof stop === 'function') await stop()
  }

  #draft(id: string): Draft {
    const store = this.#store
    const need = (method: 'create' | 'update' | 'remove') => {
      if (store[method]) return
      throw new ConfigInvalid(
        `The store has no ${method} method. Add one, or ${method} the tenant in the store itself.`,
      )
    }
    const save = (method: 'create' | 'update') => async (input: Data) => {
      need(method)
      // It has passed the checks of a tenant. The copy is the store's to keep or change.
      await this.#reader.write(id, input, () => store[method]?.(structuredClone(input) as Data & TenantInput))
    }
    return {
      stored: () => this.#mirror.stored(id),
      reservations: this.#reservations.reservations,
      reserve: (reservation) => {
        need('create')
        return this.#reservations.reserve(reservation)
      },
      create: save('create'),
      update: save('update'),
      remove: async () => {
        need('remove')
        await this.#reader.write(id, undefined, () => store.remove?.(id))
      },
    }
  }

  /** Callers share a list that has not been asked for yet, and so is no older than their call. */
  #list(): Promise<string[]> {
    this.#triedAt = performance.now()
    this.#nextList ??= this.#lists.run(async () => {
      this.#nextList = undefined
      const ids = await this.#reader.list()
      this.#isListed = true
      return ids
    })
    return this.#nextList
  }

  #firstList(): Promise<unknown> {
    return within(timings.storeLookupMs, () => this.#list()).catch(asOutage)
  }

  /** Finds the tenants that are new during a flood, whose lookups may be refused. */
  #catchUp(): void {
    if (performance.now() - this.#triedAt >= timings.storeFloodListMs)
      this.#list().catch((error) => this.#lookups.noteOutage(error))
  }

  #changed(rawId: string | undefined): void {
    if (this.#isClosed) return
    const id = rawId === undefined ? undefined : normalizeId(rawId)
    this.#reader.notice(id)
    this.#lookups.expireMisses()
    const reading = id === undefined ? this.#list() : this.#reader.byId(id)
    reading.catch((error) => this.#lookups.noteOutage(error))
  }
}

function asOutage(error: unknown): never {
  throw storeUnavailable(error)
}
