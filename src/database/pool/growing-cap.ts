import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import type { Census } from './capacity-monitor.js'
import { CapacityMonitor, SpareRoom } from './capacity-monitor.js'
import type { Connection } from './connection.js'
import type { DatabasePool, Destination } from './database-pool.js'
import type { IdleConnections } from './idle-connections.js'

/** Where `pool.maxConnections` is left out, what a process may open whatever else uses the server. */
export const BASE_CAP = 50

export type Obstacle = keyof typeof timings.capacityRestMs

/** What the cap needs of the pool that it governs. */
export interface CappedPool {
  /** Places that are taken, by connections that are opening and closing too. */
  open(): number
  /** Where each connect that is under way leads. */
  connecting(): Destination[]
  /** How many more connects may be under way at once, for swaps and new places together. */
  burst(): number
  hasWaiters(): boolean
  /** Opens a connection in a new place for up to `most` of the waiters that `room` has a place for. */
  grow(room: SpareRoom, most: number): void
  /** Closes the connections that are over the cap, and those that are over a role's or a database's limit. */
  shrink(census?: Census): void
  release(databasePool: DatabasePool, connection: Connection): void
  dispatch(): void
}

interface CapContext {
  readonly pool: { readonly acquireTimeoutMs: number }
  readonly log: Logger
  detached<T>(fn: () => T): T
}

/**
 * The default cap: 50, plus what the server can spare. Every place past 50 rests on a count of the server's clients
 * that was taken for it, so no stale count is ever spent. The counts go on for as long as there are such places.
 */
export class GrowingCap {
  value = BASE_CAP
  /** Why the pool last could not grow. */
  obstacle: Obstacle = 'full'
  #lookout: CapacityMonitor | undefined
  #room: SpareRoom | undefined
  #restsUntil = 0
  #isBusy = false
  #isOverdue = false
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly context: CapContext,
    private readonly pool: CappedPool,
  ) {}

  /** Growth is for many databases. One alone gains nothing from more connections than the server has cores. */
  hasMost(databasePool: DatabasePool): boolean {
    return (
      databasePool.connections.size + databasePool.opening - (this.#lookout?.databasePool === databasePool ? 1 : 0) >=
      BASE_CAP
    )
  }

  /** Takes a connection that is not lent as the lookout, if one is needed and this one will do. */
  adopt(databasePool: DatabasePool, connection: Connection, now: number): boolean {
    if (!this.#needsLookout(now) || !CapacityMonitor.canComeFrom(databasePool)) return false
    // With one database in use, no connection is ever closed for another's sake.
    if (databasePool.connections.size + databasePool.opening >= this.pool.open() && !this.pool.hasWaiters())
      return false
    this.#lookout = new CapacityMonitor(databasePool, connection)
    this.#room = undefined
    this.#isBusy = this.#isOverdue = false
    this.#start()
    return true
  }

  adoptFrom(idle: IdleConnections): void {
    if (this.#lookout) return
    const now = performance.now()
    if (!this.#needsLookout(now)) return
    for (const [connection, databasePool] of idle) {
      if (!connection.retired && this.adopt(databasePool, connection, now)) {
        idle.delete(databasePool, connection)
        return
      }
    }
  }

  /** Whether the database pool had better wait for a count than have another's connection closed for it. */
  mayGrowFor({ destination }: DatabasePool): boolean {
    return this.#lookout !== undefined && !this.#isOverdue && (this.#room?.fits(destination) ?? true)
  }

  /** As `mayGrowFor`, and sees to it that the count is taken. */
  countFor(databasePool: DatabasePool): boolean {
    if (!this.mayGrowFor(databasePool)) return false
    this.#start()
    return true
  }

  /** Call with each connection that is closed. */
  forget(connection: Connection): void {
    if (this.#lookout?.connection !== connection) return
    if (connection.severed) this.#rest('unknown')
    this.#dismiss()
  }

  close(): void {
    clearTimeout(this.#timer)
    this.#lookout = undefined
    this.#restsUntil = Number.POSITIVE_INFINITY
  }

  #needsLookout(now: number): boolean {
    return !this.#lookout && now >= this.#restsUntil && this.pool.open() >= BASE_CAP
  }

  /** Starts a count, unless one is under way. */
  #start(): void {
    const lookout = this.#lookout
    if (!lookout || this.#isBusy) return
    this.#isBusy = true
    clearTimeout(this.#timer)
    this.context.detached(() => {
      const patience = Math.min(timings.capacityWaitMs, this.context.pool.acquireTimeoutMs / 4)
      this.#timer = setTimeout(() => this.#stopWaiting(), patience).unref()
      // Not at once: the pool may be halfway through a change, and waiters that arrive together share a count.
      queueMicrotask(() => void this.#count(lookout))
    })
  }

  #stopWaiting(): void {
    this.#isOverdue = true
    this.pool.dispatch()
  }

  async #count(lookout: CapacityMonitor): Promise<void> {
    const { pool } = this
    const open = pool.open()
    const connecting = pool.connecting()
    const mayGrow = pool.hasWaiters()
    // The claim stands until the next count, so it also covers the swaps in which our places look free.
    const burst = pool.burst()
    const census = await lookout.count(connecting.length + burst, mayGrow).catch((err: unknown) => {
      this.context.log.debug(
        { err, server: lookout.databasePool.destination.server },
        "Could not count the server's clients",
      )
      return null
    })
    if (this.#lookout !== lookout) return
    clearTimeout(this.#timer)
    if (!census) {
      this.#rest(census === null ? 'unknown' : 'pooler')
      return this.#relieve(lookout)
    }

    const room = new SpareRoom(census, connecting)
    this.#room = room
    this.#isOverdue = false
    this.obstacle = 'full'
    this.value = Math.max(BASE_CAP, open + census.server - connecting.length)
    pool.shrink(census)
    if (mayGrow) pool.grow(room, burst)
    if (this.#lookout !== lookout) return

    // At 50, a lookout is worth a tenant's place only while another place can be had for it.
    const isFull = pool.open() <= BASE_CAP && !room.fits(lookout.databasePool.destination)
    if (isFull) this.#rest('full')
    if (isFull || pool.open() < BASE_CAP || lookout.mustBeRelieved) return this.#relieve(lookout)
    this.#isBusy = false
    this.#timer = setTimeout(
      () => this.#start(),
      pool.open() > this.value ? timings.capacityCountWhenFullMs : timings.capacityCountMs,
    ).unref()
    pool.dispatch()
  }

  #rest(obstacle: Obstacle): void {
    this.obstacle = obstacle
    this.#restsUntil = performance.now() + timings.capacityRestMs[obstacle]
    this.value = BASE_CAP
  }

  async #relieve(lookout: CapacityMonitor): Promise<void> {
    this.#isOverdue = true
    await lookout.standDown()
    if (this.#lookout !== lookout) return
    this.#dismiss()
    this.pool.release(lookout.databasePool, lookout.connection)
  }

  #dismiss(): void {
    clearTimeout(this.#timer)
    this.#lookout = undefined
    // With no request to prompt it, the pool must still find the next lookout, or come down to the cap.
    const carryOn = () => {
      if (this.pool.open() <= BASE_CAP) this.value = BASE_CAP
      this.pool.shrink()
      this.pool.dispatch()
    }
    this.#timer = this.context.detached(() => setTimeout(carryOn, 0).unref())
  }
}
