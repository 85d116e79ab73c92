import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import type { CacheConfig, TenantRecord } from '../config/types.js'
import { channels, type EvictionReason } from '../diagnostics.js'
import type { Root } from './root.js'
import { type OpenResources, TenantContainer, unavailable } from './tenant-container.js'
import { TenantLives } from './tenant-lives.js'

const SWEEPS_PER_TIMEOUT = 4

/** The tenant containers in use: built on first use, bounded in number, and swapped out before they are disposed. */
export class TenantCache {
  readonly lives = new TenantLives()
  readonly #root: Root
  readonly #open: OpenResources
  readonly #current: LRUCache<string, TenantContainer>
  /** Containers that have left the cache, and the promise of their disposal. */
  readonly #retired = new Map<TenantContainer, Promise<void>>()
  readonly #sweeper: NodeJS.Timeout

  constructor(root: Root, open: OpenResources, { maxTenants, idleTimeoutMs }: CacheConfig) {
    this.#root = root
    this.#open = open
    this.#current = new LRUCache({
      // Unlike `max`, this allocates nothing up front.
      maxSize: maxTenants,
      sizeCalculation: () => 1,
      disposeAfter: (container, _id, reason) => reason === 'evict' && this.#retire(container, 'capacity'),
    })
    this.#sweeper = root.detached(() => setInterval(() => this.#sweep(), idleTimeoutMs / SWEEPS_PER_TIMEOUT).unref())
  }

  get size(): number {
    return this.#current.size
  }

  /** The tenant's container, with a lease taken on it. It may still be `building`. */
  lease(record: TenantRecord): TenantContainer {
    const cached = this.#current.get(record.id)
    if (cached?.record !== record || cached.failure) return this.#leaseAnew(record, cached)
    cached.leases++
    return cached
  }

  /** A container that never enters the cache. It starts out retired, so that `close` still waits for it. */
  leaseUnlisted(record: TenantRecord): TenantContainer {
    const container = new TenantContainer(this.#root, this.#open, record, { record }, 0)
    container.leases++
    this.#disposeWhenReleased(container)
    return container
  }

  /** Takes the container out of the cache. It is disposed at once, or when its last lease ends. */
  evict(id: string, reason: EvictionReason): void {
    const container = this.#current.peek(id)
    if (!container) return
    this.#current.delete(id)
    this.#retire(container, reason)
  }

  evictAll(reason: EvictionReason): void {
    for (const id of [...this.#current.keys()]) this.evict(id, reason)
  }

  /** Every container that is not yet disposed. */
  all(): TenantContainer[] {
    return [...this.#current.values(), ...this.#retired.keys()]
  }

  retired(id: string): TenantContainer[] {
    return [...this.#retired.keys()].filter((container) => container.id === id)
  }

  async disposalOf(containers: TenantContainer[]): Promise<void> {
    await Promise.all(containers.map((container) => this.#retired.get(container)))
  }

  close(): Promise<void> {
    clearInterval(this.#sweeper)
    this.evictAll('closed')
    return this.disposalOf(this.all())
  }

  #leaseAnew(record: TenantRecord, cached: TenantContainer | undefined): TenantContainer {
    // A store's cache may forget a record and fetch an equal one, which is no reason to rebuild.
    const same = cached && (cached.record === record || isDeepStrictEqual(cached.record, record)) ? cached : undefined
    if (same?.failure && performance.now() < same.failure.retryAt) throw unavailable(record.id, same.failure)
    if (same && !same.failure) {
      same.record = record
      same.leases++
      return same
    }
    this.evict(record.id, 'changed')
    const container = new TenantContainer(
      this.#root,
      this.#open,
      record,
      this.lives.of(record),
      same?.failure?.attempts ?? 0,
    )
    container.leases++
    this.#current.set(record.id, container)
    return container
  }

  #retire(container: TenantContainer, reason: EvictionReason): void {
    if (channels.tenantEvict.hasSubscribers && !container.failure) {
      channels.tenantEvict.publish({ tenantId: container.id, reason })
    }
    this.#disposeWhenReleased(container)
  }

  #disposeWhenReleased(container: TenantContainer): void {
    const disposal = this.#root.detached(() => container.retire().then(() => void this.#retired.delete(container)))
    this.#retired.set(container, disposal)
  }

  #sweep(): void {
    for (const container of [...this.#current.values()]) {
      if (container.leases === 0 && ++container.idleSweeps > SWEEPS_PER_TIMEOUT) this.evict(container.id, 'idle')
    }
  }
}
