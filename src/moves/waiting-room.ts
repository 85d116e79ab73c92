import type { TenantRecord } from '../config/types.js'
import type { ScopeOwner } from '../containers/scopes/scope-owner.js'
import { quote, TenantBusy, TenantNotFound, TenantUnavailable } from '../errors.js'
import type { Directory } from '../stores/directory.js'
import { timings } from '../timings.js'

/** For each tenant, in each process. */
const MOST_HELD = 1000

/** What the waiting room needs of the admission. */
export interface Door {
  hasRoom(owner: ScopeOwner, record: TenantRecord): boolean
  /** Throws if the owner may not come in. */
  letIn(owner: ScopeOwner, record: TenantRecord, anyStatus: boolean): Promise<void> | undefined
}

interface Waiter {
  readonly owner: ScopeOwner
  readonly anyStatus: boolean
  resolve(building: Promise<void> | undefined): void
  reject(error: unknown): void
}

interface Queue {
  readonly id: string
  readonly waiters: Set<Waiter>
  readonly stopListening: () => void
  backlog?: NodeJS.Timeout | undefined
}

/**
 * The new requests and jobs of tenants that are being moved. They hold no lease, so they get the container of the
 * record that is current when the hold ends. They go in in the order in which they came.
 */
export class WaitingRoom {
  readonly #queues = new Map<string, Queue>()
  #isClosed = false

  constructor(
    private readonly directory: Pick<Directory, 'byId' | 'moves'>,
    private readonly door: Door,
  ) {}

  mustWait(id: string): boolean {
    return this.directory.moves.isHeld(id) || (this.#queues.size > 0 && this.#queues.has(id))
  }

  /** Resolves once the owner has been let in. */
  wait(owner: ScopeOwner, id: string, anyStatus: boolean): Promise<void> {
    if (this.#isClosed) throw closedMeanwhile(id)
    if (owner.isAbandoned) throw clientLeft(id)
    const queue = this.#queues.get(id) ?? this.#openQueue(id)
    if (queue.waiters.size >= MOST_HELD) {
      throw new TenantUnavailable(
        `Tenant "${id}" is being moved, and ${MOST_HELD} of its requests and jobs are waiting already. Try again.`,
      )
    }
    return new Promise((resolve, reject) => {
      const waiter = { owner, anyStatus, resolve, reject }
      queue.waiters.add(waiter)
      owner.onAbandon = () => this.#refuse(queue, [waiter], () => clientLeft(id))
      this.advance(id)
    })
  }

  /** Lets in those that can go in now. Call it whenever that may have changed. */
  advance(id: string): void {
    const queue = this.#queues.get(id)
    if (!queue || this.directory.moves.isHeld(id)) return
    const found = this.directory.byId(id)
    if (!(found instanceof Promise)) this.#letIn(queue, found)
    else {
      found.then(
        (record) => this.#letIn(queue, record),
        (error: unknown) => this.#refuse(queue, queue.waiters, () => error),
      )
    }
  }

  /** Refuses all that waits, and all that would. */
  close(): void {
    this.#isClosed = true
    for (const queue of this.#queues.values()) this.#refuse(queue, queue.waiters, () => closedMeanwhile(queue.id))
  }

  #openQueue(id: string): Queue {
    const holdChanged = () => {
      clearTimeout(queue.backlog)
      queue.backlog = undefined
      this.advance(id)
    }
    const queue: Queue = { id, waiters: new Set(), stopListening: this.directory.moves.listen(id, { holdChanged }) }
    this.#queues.set(id, queue)
    return queue
  }

  #letIn(queue: Queue, record: TenantRecord | undefined): void {
    const { id, waiters } = queue
    if (this.directory.moves.isHeld(id)) return
    if (!record) {
      this.#refuse(queue, waiters, () => new TenantNotFound(quote(id)))
      return
    }
    for (const waiter of waiters) {
      if (!this.door.hasRoom(waiter.owner, record)) continue
      this.#remove(queue, waiter)
      try {
        waiter.resolve(this.door.letIn(waiter.owner, record, waiter.anyStatus))
      } catch (error) {
        waiter.reject(error)
      }
    }
    if (waiters.size === 0) return
    queue.backlog ??= setTimeout(() => this.#refuse(queue, waiters, () => new TenantBusy(id)), timings.holdBacklogMs)
  }

  #refuse(queue: Queue, waiters: Iterable<Waiter>, error: () => unknown): void {
    for (const waiter of waiters) {
      this.#remove(queue, waiter)
      waiter.reject(error())
    }
  }

  #remove(queue: Queue, waiter: Waiter): void {
    waiter.owner.onAbandon = undefined
    if (!queue.waiters.delete(waiter) || queue.waiters.size > 0) return
    clearTimeout(queue.backlog)
    queue.stopListening()
    this.#queues.delete(queue.id)
  }
}

function closedMeanwhile(id: string): Error {
  return new TenantUnavailable(`Tenant "${id}" is being moved, and this process is shutting down. Try again.`)
}

function clientLeft(id: string): Error {
  return new TenantUnavailable(`The client left while tenant "${id}" was being moved.`)
}
