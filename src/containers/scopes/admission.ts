import { settlesWithin } from '../../async.js'
import type { TenantRecord } from '../../config/types.js'
import { TenantBusy, TenantSuspended, TenantUnavailable } from '../../errors.js'
import type { DirectoryWithMoves } from '../../moves/move-events.js'
import { type Door, WaitingRoom } from '../../moves/waiting-room.js'
import { timings } from '../../timings.js'
import type { Root } from '../root.js'
import type { TenantCache } from '../tenant-cache.js'
import type { OwnerRegistry, ScopeOwner } from './scope-owner.js'

const MAINTENANCE_RETRY_SECONDS = 30

/** Lets requests and jobs in, keeps count of them, and drains them. */
export class Admission implements OwnerRegistry, Door<ScopeOwner> {
  /** Set once the tenancy has started. */
  cache: TenantCache | undefined
  /** `draining` still lets in what running work starts. */
  state: 'open' | 'draining' | 'closed' = 'open'
  count = 0
  #newest: ScopeOwner | undefined
  /** By tenant id rather than on the container, so that a limit holds while a reload has two containers in use. */
  readonly #requestsInFlight = new Map<string, number>()
  #onIdle: (() => void) | undefined
  #waitingRoom: WaitingRoom<ScopeOwner> | undefined

  constructor(readonly root: Root) {}

  /** From now on, the requests and jobs of a tenant that is being moved wait. */
  holdDuringMoves(directory: DirectoryWithMoves): void {
    this.#waitingRoom = new WaitingRoom<ScopeOwner>(directory, this)
  }

  /** Refuses the requests and jobs that wait for a move, since a process that is closing may not see its end. */
  stopHolding(): void {
    this.#waitingRoom?.close()
  }

  opened(owner: ScopeOwner): void {
    this.count++
    owner.previous = this.#newest
    if (this.#newest) this.#newest.next = owner
    this.#newest = owner
  }

  closed(owner: ScopeOwner): void {
    if (owner.previous) owner.previous.next = owner.next
    if (owner.next) owner.next.previous = owner.previous
    else this.#newest = owner.previous
    owner.previous = owner.next = undefined

    if (owner.limited && owner.lease) this.#countRequest(owner.lease.id, -1)
    owner.lease?.release()
    if (owner.limited && owner.lease) this.#waitingRoom?.advance(owner.lease.id)
    if (--this.count === 0) this.#onIdle?.()
  }

  /** Gives `owner` a lease on the tenant, or throws why not. Gives a promise only if the owner has to wait. */
  admit(owner: ScopeOwner, record: TenantRecord, anyStatus = false): Promise<void> | undefined {
    if (!this.#waitingRoom?.mustWait(record.id)) return this.letIn(owner, record, anyStatus)
    if (record.status !== 'active' && !anyStatus) throw notActive(record)
    return this.#waitingRoom.wait(owner, record.id, anyStatus)
  }

  hasRoom(owner: ScopeOwner, { id, limits }: TenantRecord): boolean {
    const limit = limits.concurrentRequests
    return limit === undefined || owner.kind !== 'request' || (this.#requestsInFlight.get(id) ?? 0) < limit
  }

  /** As `admit`, but it does not wait for a move. */
  letIn(owner: ScopeOwner, record: TenantRecord, anyStatus = false): Promise<void> | undefined {
    if (!this.cache || this.state === 'closed' || owner.closed) throw closing()
    if (record.status !== 'active' && !anyStatus) throw notActive(record)
    if (!this.hasRoom(owner, record)) throw new TenantBusy(record.id)

    const container = this.cache.lease(record)
    owner.lease = container
    owner.limited = owner.kind === 'request' && record.limits.concurrentRequests !== undefined
    if (owner.limited) this.#countRequest(record.id, 1)
    if (container.building) return container.building.then(() => owner.setTenant(container.tenant))
    owner.setTenant(container.tenant)
    return undefined
  }

  /** Gives `owner` a container of its own, which nothing else can lease and which is disposed when `owner` ends. */
  async admitUnlisted(owner: ScopeOwner, record: TenantRecord): Promise<void> {
    if (!this.cache || this.state === 'closed' || owner.closed) throw closing()
    const container = this.cache.leaseUnlisted(record)
    owner.lease = container
    await container.building
    owner.setTenant(container.tenant)
  }

  /** Waits for all work to end, for `ms` at most, and then ends what is left. */
  async drain(ms: number): Promise<void> {
    this.state = 'draining'
    this.stopHolding()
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
    cache.lives.end(id)
    cache.evict(id, 'removed')
    const containers = cache.retired(id)
    if (containers.length === 0 || (await settlesWithin(cache.disposalOf(containers), ms))) return
    for (const container of containers) container.hurry()
    this.force(({ lease }) => lease !== undefined && containers.includes(lease))
    await settlesWithin(cache.disposalOf(containers), timings.afterDrainDeadlineMs)
  }

  /** Ends the chosen work under whatever still runs in it, and cancels its tenants' statements. */
  force(chosen: (owner: ScopeOwner) => boolean): void {
    const unfinished: ScopeOwner[] = []
    for (let owner = this.#newest; owner; owner = owner.previous) if (chosen(owner)) unfinished.push(owner)
    if (unfinished.length === 0) return
    this.root.log.warn({ unfinished: unfinished.length }, 'The drain deadline passed; ending unfinished work')
    for (const container of new Set(unfinished.map((owner) => owner.lease))) container?.hurry()
    for (const owner of unfinished) owner.abort()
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
