import type { TenantRecord } from '../../config/types.js'
import { TenantBusy, TenantSuspended, TenantUnavailable } from '../../errors.js'
import { AFTER_DEADLINE_MS, settlesWithin } from '../deadline.js'
import type { Root } from '../root.js'
import type { TenantCache } from '../tenant-cache.js'
import type { Work, WorkOwner } from './scope-owner.js'

const MAINTENANCE_RETRY_SECONDS = 30

/** Lets requests and jobs in, keeps count of them, and drains them. */
export class Admission implements WorkOwner {
  readonly root: Root
  /** Set once the tenancy has started. */
  cache: TenantCache | undefined
  /** `draining` still lets in what running work starts. */
  state: 'open' | 'draining' | 'closed' = 'open'
  count = 0
  #newest: Work | undefined
  /** By tenant id rather than on the container, so that a limit holds while a reload has two containers in use. */
  readonly #requestsInFlight = new Map<string, number>()
  #onIdle: (() => void) | undefined

  constructor(root: Root) {
    this.root = root
  }

  opened(work: Work): void {
    this.count++
    work.previous = this.#newest
    if (this.#newest) this.#newest.next = work
    this.#newest = work
  }

  closed(work: Work): void {
    if (work.previous) work.previous.next = work.next
    if (work.next) work.next.previous = work.previous
    else this.#newest = work.previous
    work.previous = work.next = undefined

    if (work.limited && work.lease) this.#countRequest(work.lease.id, -1)
    work.lease?.release()
    if (--this.count === 0) this.#onIdle?.()
  }

  /** Gives `work` a lease on the tenant, or throws why not. Gives a promise only while the container is being built. */
  admit(work: Work, record: TenantRecord): Promise<void> | undefined {
    if (!this.cache || this.state === 'closed' || work.closed) throw closing()
    if (record.status !== 'active') throw notActive(record)
    const limit = work.kind === 'request' ? record.limits.concurrentRequests : undefined
    if (limit !== undefined && (this.#requestsInFlight.get(record.id) ?? 0) >= limit) throw new TenantBusy(record.id)

    const container = this.cache.lease(record)
    work.lease = container
    work.limited = limit !== undefined
    if (work.limited) this.#countRequest(record.id, 1)
    if (container.building) return container.building.then(() => work.setTenant(container.tenant))
    work.setTenant(container.tenant)
    return undefined
  }

  /** Waits for all work to end, for `ms` at most, and then ends what is left. */
  async drain(ms: number): Promise<void> {
    this.state = 'draining'
    const idle = new Promise<void>((resolve) => {
      this.#onIdle = resolve
    })
    const drained = this.count === 0 || (await settlesWithin(idle, ms))
    this.state = 'closed'
    if (!drained) this.force(() => true)
  }

  /** Takes a tenant out of service: its containers get `ms` to finish what they are doing. */
  async remove(id: string, ms: number): Promise<void> {
    const { cache } = this
    if (!cache) return
    cache.evict(id, 'removed')
    const containers = cache.retired(id)
    if (containers.length === 0 || (await settlesWithin(cache.disposalOf(containers), ms))) return
    for (const container of containers) container.hurry()
    this.force(({ lease }) => lease !== undefined && containers.includes(lease))
    await settlesWithin(cache.disposalOf(containers), AFTER_DEADLINE_MS)
  }

  /** Ends the chosen work under whatever still runs in it, and cancels its tenants' statements. */
  force(chosen: (work: Work) => boolean): void {
    const unfinished: Work[] = []
    for (let work = this.#newest; work; work = work.previous) if (chosen(work)) unfinished.push(work)
    if (unfinished.length === 0) return
    this.root.log.warn({ unfinished: unfinished.length }, 'The drain deadline passed; ending unfinished work')
    for (const container of new Set(unfinished.map((work) => work.lease))) container?.hurry()
    for (const work of unfinished) work.abort()
  }

  #countRequest(id: string, change: number): void {
    const count = (this.#requestsInFlight.get(id) ?? 0) + change
    if (count === 0) this.#requestsInFlight.delete(id)
    else this.#requestsInFlight.set(id, count)
  }
}

export function closing(): Error {
  return new TenantUnavailable('The tenancy is closed, and takes no new work.')
}

function notActive({ id, status }: TenantRecord): Error {
  if (status === 'suspended') return new TenantSuspended(id)
  const error = new TenantUnavailable(`Tenant "${id}" is down for maintenance. Try again later.`)
  return Object.assign(error, { headers: { 'retry-after': String(MAINTENANCE_RETRY_SECONDS) } })
}
