import { LRUCache } from 'lru-cache'
import { isDeploymentHost, labelUnder } from '../../config/hosts.js'
import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import { loggable, storeUnavailable } from '../outage.js'
import type { Lookup } from '../source.js'
import type { Mirror } from '../stored-tenants.js'
import type { StoreReader } from './store-reader.js'

const MOST_MISSES = 10_000
/** For ids and hosts that belong to no known tenant. */
const LOOKUPS_PER_SECOND = 100
const BURST = 200

interface Miss {
  at: number
  /** Whether the store has failed since, so that a request should not wait for it. */
  isUnconfirmed: boolean
}

/** Decides when the mirror may answer, and when the store has to. */
export class StoreLookups {
  readonly #reader: StoreReader
  readonly #mirror: Mirror
  readonly #log: Logger
  readonly #flooded: () => void
  readonly #misses = new LRUCache<string, Miss>({ max: MOST_MISSES })
  #missesValidFrom = Number.NEGATIVE_INFINITY
  #budget = BURST
  #budgetAt = performance.now()
  #loggedAt = Number.NEGATIVE_INFINITY

  constructor(reader: StoreReader, mirror: Mirror, log: Logger, flooded: () => void) {
    this.#reader = reader
    this.#mirror = mirror
    this.#log = log
    this.#flooded = flooded
  }

  byId(id: string): Lookup {
    const answer = () => this.#mirror.byId(id)
    if (!this.#mirror.rows.has(id)) return this.#unknown(`id ${id}`, () => this.#reader.byId(id), answer)
    return this.#confirm(id)?.then(answer) ?? answer()
  }

  byHost(host: string): Lookup {
    const id = this.#mirror.idOf(host)
    const confirming = id === undefined ? undefined : this.#confirm(id)
    return confirming?.then(() => this.#confirmedHost(host)) ?? this.#confirmedHost(host)
  }

  /** After a change, any id or host may have a tenant. */
  expireMisses(): void {
    this.#missesValidFrom = performance.now()
  }

  noteOutage(error: unknown): void {
    if (performance.now() - this.#loggedAt < timings.storeFreshMs) return
    this.#loggedAt = performance.now()
    this.#log.error({ err: loggable(error) }, "The store can't be read, and the last good state stays in use")
  }

  #confirmedHost(host: string): Lookup {
    const answer = () => this.#mirror.byHost(host)
    if (this.#mirror.idOf(host) !== undefined) return answer()
    const { identify } = this.#mirror.index.rules
    // No other tenant may have a known tenant's subdomain, so its requests depend on no lookup that could be refused.
    if (this.#mirror.rows.has(labelUnder(host, identify.domains) ?? '')) return undefined
    return this.#unknown(`host ${host}`, () => this.#reader.byHost(host), answer, isDeploymentHost(host, identify))
  }

  /** Gives a promise if the record is too old to serve before the store was asked. It never rejects. */
  #confirm(id: string): Promise<void> | undefined {
    const { checkedAt } = this.#reader
    const age = performance.now() - (checkedAt.get(id) ?? Number.NEGATIVE_INFINITY)
    if (age < timings.storeFreshMs || (age < timings.storeStaleMs && this.#reader.isAsking(`id ${id}`)))
      return undefined
    const asking = this.#reader.byId(id).catch((error) => {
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
    const isAsking = this.#reader.isAsking(key)
    if (miss?.isUnconfirmed && isAsking) return undefined
    if (!isAsking && !isFree && !this.#spend(at)) {
      this.#flooded()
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
