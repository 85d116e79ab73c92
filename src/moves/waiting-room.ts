import type { TenantRecord } from '../config/types.js'
import { quote, TenantBusy, TenantNotFound, TenantUnavailable } from '../errors.js'
import { timings } from '../timings.js'
import type { DirectoryWithMoves } from './move-events.js'

/** For each tenant, in each process. */
const MOST_HELD = 1000

/** A request or a job. */
interface Caller {
  readonly isAbandoned: boolean
  onAbandon: (() => void) | undefined
}

/** What the waiting room needs of the admission. */
export interface Door<Owner> {
  hasRoom(owner: Owner, record: TenantRecord): boolean
  /** Throws if the owner may not come in. */
  letIn(owner: Owner, record: TenantRecord, anyStatus: boolean): Promise<void> | undefined
}

interface Waiter<Owner> {
  readonly owner: Owner
  readonly anyStatus: boolean
  resolve(building: Promise<void> | undefined): void
  reject(error: unknown): void
}

interface Queue<Owner> {
  readonly id: string
  readonly waiters: Set<Waiter<Owner>>
  readonly stopListening: () => void
  backlog?: NodeJS.Timeout | undefined
}

/**
 * The new requests and jobs of tenants that are being moved. They hold no lease, so they get the container of the
 * record that is current when the hold ends. They go in in the order in which they came.
 */
export class WaitingRoom<Owner extends Caller> {
  readonly #queues = new Map<string, Queue<Owner>>()
  #isClosed = false

  constructor(
    private readonly directory: DirectoryWithMoves,
    private readonly door: Door<Owner>,
  ) {}

  mustWait(id: string): boolean {
    return this.directory.moves.isHeld(id) || (this.#queues.size > 0 && this.#queues.has(id))
  }

  /** Resolves once the owner has been let in. */
  wait(owner: Owner, id: string, anyStatus: boolean): Promise<void> {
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

  #openQueue(id: string): Queue<Owner> {
    const holdChanged = () => {
      clearTimeout(queue.backlog)
      queue.backlog = undefined
      this.advance(id)
    }
    const queue: Queue<Owner> = {
      id,
      waiters: new Set(),
      stopListening: this.directory.moves.listen(id, { holdChanged }),
    }
    this.#queues.set(id, queue)
    return queue
  }

  #letIn(queue: Queue<Owner>, record: TenantRecord | undefined): void {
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

  #refuse(queue: Queue<Owner>, waiters: Iterable<Waiter<Owner>>, error: () => unknown): void {
    for (const waiter of waiters) {
      this.#remove(queue, waiter)
      waiter.reject(error())
    }
  }

  #remove(queue: Queue<Owner>, waiter: Waiter<Owner>): void {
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
