import { LRUCache } from 'lru-cache'
import { SerialQueue } from '../../async.js'
import type { CheckedConfig } from '../../config/checks/check-config.js'
import type { Rules } from '../../config/checks/check-tenant.js'
import type { Data } from '../../config/data.js'
import { isDeploymentHost, labelUnder } from '../../config/hosts.js'
import { normalizeId } from '../../config/ids.js'
import type { TenantInput } from '../../config/types.js'
import { ConfigInvalid } from '../../errors.js'
import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import type { ChangeListener } from '../directory.js'
import { sharedRead } from '../following.js'
import { loggable, storeUnavailable } from '../outage.js'
import { LocalReservations } from '../reservations.js'
import type { Draft, Lookup, Source } from '../source.js'
import type { TenantStore } from '../store.js'
import { StoredTenants } from '../stored-tenants.js'
import { answerWithin, StoreReader } from './store-reader.js'

/** The user's own store. It is listed at start, because only the whole shows which tenants would share data. */
export class StoreSource implements Source {
  readonly expandsAll = false
  readonly #tenants: StoredTenants
  readonly #reader: StoreReader
  readonly #lookups: StoreLookups
  readonly #reservations = new LocalReservations()
  readonly #writes = new SerialQueue()
  readonly #readList = sharedRead(new SerialQueue(), () => this.#reader.list())
  #isListed = false
  #triedAt = Number.NEGATIVE_INFINITY
  #stopWatching: unknown
  #isClosed = false

  constructor(
    private readonly store: TenantStore,
    rules: Rules,
    announce: ChangeListener,
    log: Logger,
  ) {
    this.#tenants = new StoredTenants(rules, announce, log)
    this.#reader = new StoreReader(store, this.#tenants, log)
    this.#lookups = new StoreLookups(this.#reader, this.#tenants, log, () => this.#catchUp())
  }

  async open(watch: boolean): Promise<this> {
    if (watch) this.#stopWatching = await this.store.watch?.((id) => this.#changed(id))
    // A store that is down now makes its tenants unavailable, and does not keep the process from starting.
    await this.#list().catch(this.#lookups.noteOutage)
    return this
  }

  get index() {
    return this.#tenants.index
  }

  get isSilent(): boolean {
    return this.store.watch === undefined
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
    return this.#tenants.invalid()
  }

  async list() {
    const ids = await this.#list().catch((error) => {
      if (!this.#isListed) throw storeUnavailable(error)
      this.#lookups.noteOutage(error)
      return [...this.#tenants.rows.keys()]
    })
    return ids.flatMap((id) => this.index.records.get(id) ?? [])
  }

  prepare(config: CheckedConfig) {
    return this.#tenants.prepare(config)
  }

  async refresh(): Promise<void> {
    this.#lookups.expireMisses()
    await this.#list().catch(asOutage)
  }

  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T> {
    return this.#writes.run(async () => {
      await this.#list().catch(asOutage)
      if (!this.#tenants.rows.has(id)) await this.#reader.byId(id).catch(asOutage)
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
    const store = this.store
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
      stored: () => this.#tenants.stored(id),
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

  async #list(): Promise<string[]> {
    this.#triedAt = performance.now()
    const ids = await this.#readList()
    this.#isListed = true
    return ids
  }

  #firstList(): Promise<unknown> {
    return answerWithin(timings.storeLookupMs, this.#list()).catch(asOutage)
  }

  /** Finds the tenants that are new during a flood, whose lookups may be refused. */
  #catchUp(): void {
    if (performance.now() - this.#triedAt >= timings.storeFloodListMs) this.#list().catch(this.#lookups.noteOutage)
  }

  #changed(rawId: string | undefined): void {
    if (this.#isClosed) return
    const id = rawId === undefined ? undefined : normalizeId(rawId)
    this.#reader.notice(id)
    this.#lookups.expireMisses()
    const reading = id === undefined ? this.#list() : this.#reader.byId(id)
    reading.catch(this.#lookups.noteOutage)
  }
}

function asOutage(error: unknown): never {
  throw storeUnavailable(error)
}

const MOST_MISSES = 10_000
/** For ids and hosts that belong to no known tenant. */
const LOOKUPS_PER_SECOND = 100
const BURST = 200

interface Miss {
  at: number
  /** Whether the store has failed since, so that a request should not wait for it. */
  isUnconfirmed: boolean
}

/** Decides when the copy in memory may answer, and when the store has to. */
class StoreLookups {
  readonly #misses = new LRUCache<string, Miss>({ max: MOST_MISSES })
  #missesValidFrom = Number.NEGATIVE_INFINITY
  #budget = BURST
  #budgetAt = performance.now()
  #loggedAt = Number.NEGATIVE_INFINITY

  constructor(
    private readonly reader: StoreReader,
    private readonly tenants: StoredTenants,
    private readonly log: Logger,
    private readonly flooded: () => void,
  ) {}

  byId(id: string): Lookup {
    const answer = () => this.tenants.byId(id)
    if (!this.tenants.rows.has(id)) return this.#unknown(`id ${id}`, () => this.reader.byId(id), answer)
    return this.#confirm(id)?.then(answer) ?? answer()
  }

  byHost(host: string): Lookup {
    const id = this.tenants.idOf(host)
    const confirming = id === undefined ? undefined : this.#confirm(id)
    return confirming?.then(() => this.#confirmedHost(host)) ?? this.#confirmedHost(host)
  }

  /** After a change, any id or host may have a tenant. */
  expireMisses(): void {
    this.#missesValidFrom = performance.now()
  }

  readonly noteOutage = (error: unknown): void => {
    if (performance.now() - this.#loggedAt < timings.storeFreshMs) return
    this.#loggedAt = performance.now()
    this.log.error({ err: loggable(error) }, "The store can't be read, and the last good state stays in use")
  }

  #confirmedHost(host: string): Lookup {
    const answer = () => this.tenants.byHost(host)
    if (this.tenants.idOf(host) !== undefined) return answer()
    const { identify } = this.tenants.index.rules
    // No other tenant may have a known tenant's subdomain, so its requests depend on no lookup that could be refused.
    if (this.tenants.rows.has(labelUnder(host, identify.domains) ?? '')) return undefined
    return this.#unknown(`host ${host}`, () => this.reader.byHost(host), answer, isDeploymentHost(host, identify))
  }

  /** Gives a promise if the record is too old to serve before the store was asked. It never rejects. */
  #confirm(id: string): Promise<void> | undefined {
    const { checkedAt } = this.reader
    const age = performance.now() - (checkedAt.get(id) ?? Number.NEGATIVE_INFINITY)
    if (age < timings.storeFreshMs || (age < timings.storeStaleMs && this.reader.isAsking(`id ${id}`))) return undefined
    const asking = this.reader.byId(id).catch((error) => {
      this.noteOutage(error)
      const last = checkedAt.get(id)
      if (last !== undefined)
        checkedAt.set(id, Math.max(last, performance.now() - timings.storeFreshMs + timings.storeRetryMs))
    })
    return age < timings.storeStaleMs ? undefined : asking
  }

  #unknown(key: string, ask: () => Promise<void>, answer: () => Lookup, isFree = false): Lookup {
    const at = performance.now()
    const miss = this.#misses.get(key)
    if (miss && at - miss.at < timings.storeMissMs && miss.at > this.#missesValidFrom) return undefined
    const isAsking = this.reader.isAsking(key)
    if (miss?.isUnconfirmed && isAsking) return undefined
    if (!isAsking && !isFree && !this.#spend(at)) {
      this.flooded()
      return miss
        ? undefined
        : Promise.reject(storeUnavailable(new Error('Too many unknown tenants are being asked for.')))
    }

    const asking = ask().then(
      () => {
        const found = answer()
        if (found === undefined) this.#misses.set(key, { at, isUnconfirmed: false })
        else this.#misses.delete(key)
        return found
      },
      (error) => {
        // Tenants that are named by a header all come through a host that is nobody's, and must outlast an outage.
        if (miss === undefined || !key.startsWith('host ')) return answer() ?? Promise.reject(storeUnavailable(error))
        this.noteOutage(error)
        this.#misses.set(key, {
          at: performance.now() - timings.storeMissMs + timings.storeRetryMs,
          isUnconfirmed: true,
        })
        return answer()
      },
    )
    if (!miss?.isUnconfirmed) return asking
    asking.catch(() => {})
    return undefined
  }

  #spend(now: number): boolean {
    this.#budget = Math.min(BURST, this.#budget + ((now - this.#budgetAt) * LOOKUPS_PER_SECOND) / 1000)
    this.#budgetAt = now
    if (this.#budget < 1) return false
    this.#budget--
    return true
  }
}
