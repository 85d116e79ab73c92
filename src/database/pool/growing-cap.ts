import { timings } from '../../timings.js'
import type { SpareCapacity } from './capacity-monitor.js'
import { CapacityMonitor, SpareRoom } from './capacity-monitor.js'
import type { Connection } from './connection.js'
import type { DatabasePool, Destination, PoolContext } from './database-pool.js'
import type { IdleConnections } from './idle-connections.js'

/** Where `pool.maxConnections` is left out, what a process may open whatever else uses the server. */
export const BASE_CAP = 50

export type Obstacle = keyof typeof timings.capacityRestMs

/** What the cap needs of the pool that it governs. */
export interface CappedPool {
  /** Slots that are taken, by connections that are opening and closing too. */
  open(): number
  /** Where each connect that is under way leads. */
  connecting(): Destination[]
  /** How many more connects may be under way at once, for reassignments and new slots together. */
  burst(): number
  hasWaiters(): boolean
  /** Opens a connection in a new slot for up to `most` of the waiters that `room` has a slot for. */
  grow(room: SpareRoom, most: number): void
  /** Closes the connections that are over the cap, and those that are over a role's or a database's limit. */
  shrink(capacity?: SpareCapacity): void
  release(databasePool: DatabasePool, connection: Connection): void
  dispatch(): void
}

/**
 * The default cap: 50, plus what the server can spare. Every slot past 50 rests on a count of the server's clients
 * that was taken for it, so no stale count is ever spent. The counts go on for as long as there are such slots.
 */
export class GrowingCap {
  value = BASE_CAP
  /** Why the pool last could not grow. */
  obstacle: Obstacle = 'full'
  #monitor: CapacityMonitor | undefined
  #room: SpareRoom | undefined
  #restsUntil = 0
  #isBusy = false
  #isOverdue = false
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly context: PoolContext,
    private readonly pool: CappedPool,
  ) {}

  /** Growth is for many databases. One alone gains nothing from more connections than the server has cores. */
  hasMost(databasePool: DatabasePool): boolean {
    return (
      databasePool.connections.size + databasePool.opening - (this.#monitor?.databasePool === databasePool ? 1 : 0) >=
      BASE_CAP
    )
  }

  /** Takes a connection that is not lent as the monitor, if one is needed and this one will do. */
  adopt(databasePool: DatabasePool, connection: Connection, now: number): boolean {
    if (!this.#needsMonitor(now) || !CapacityMonitor.canComeFrom(databasePool)) return false
    // With one database in use, no connection is ever closed for another's sake.
    if (databasePool.connections.size + databasePool.opening >= this.pool.open() && !this.pool.hasWaiters())
      return false
    this.#monitor = new CapacityMonitor(databasePool, connection)
    this.#room = undefined
    this.#isBusy = this.#isOverdue = false
    this.#start()
    return true
  }

  adoptFrom(idle: IdleConnections): void {
    if (this.#monitor) return
    const now = performance.now()
    if (!this.#needsMonitor(now)) return
    for (const [connection, databasePool] of idle) {
      if (!connection.retired && this.adopt(databasePool, connection, now)) {
        idle.delete(databasePool, connection)
        return
      }
    }
  }

  /** Whether the database pool had better wait for a count than have another's connection closed for it. */
  mayGrowFor({ destination }: DatabasePool): boolean {
    return this.#monitor !== undefined && !this.#isOverdue && (this.#room?.fits(destination) ?? true)
  }

  /** As `mayGrowFor`, and sees to it that the count is taken. */
  countFor(databasePool: DatabasePool): boolean {
    if (!this.mayGrowFor(databasePool)) return false
    this.#start()
    return true
  }

  /** Call with each connection that is closed. */
  forget(connection: Connection): void {
    if (this.#monitor?.connection !== connection) return
    if (connection.severed) this.#rest('unknown')
    this.#dropMonitor()
  }

  close(): void {
    clearTimeout(this.#timer)
    this.#monitor = undefined
    this.#restsUntil = Number.POSITIVE_INFINITY
  }

  #needsMonitor(now: number): boolean {
    return !this.#monitor && now >= this.#restsUntil && this.pool.open() >= BASE_CAP
  }

  /** Starts a count, unless one is under way. */
  #start(): void {
    const monitor = this.#monitor
    if (!monitor || this.#isBusy) return
    this.#isBusy = true
    clearTimeout(this.#timer)
    this.context.detached(() => {
      const patience = Math.min(timings.capacityWaitMs, this.context.pool.acquireTimeoutMs / 4)
      this.#timer = setTimeout(() => this.#stopWaiting(), patience).unref()
      // Not at once: the pool may be halfway through a change, and waiters that arrive together share a count.
      queueMicrotask(() => void this.#count(monitor))
    })
  }

  #stopWaiting(): void {
    this.#isOverdue = true
    this.pool.dispatch()
  }

  async #count(monitor: CapacityMonitor): Promise<void> {
    const { pool } = this
    const open = pool.open()
    const connecting = pool.connecting()
    const mayGrow = pool.hasWaiters()
    // What is announced stands until the next count, so it also covers the reassignments in which our slots look free.
    const burst = pool.burst()
    const capacity = await monitor.count(connecting.length + burst, mayGrow).catch((err: unknown) => {
      this.context.log.debug(
        { err, server: monitor.databasePool.destination.server },
        "Could not count the server's clients",
      )
      return null
    })
    if (this.#monitor !== monitor) return
    clearTimeout(this.#timer)
    if (!capacity) {
      this.#rest(capacity === null ? 'unknown' : 'pooler')
      return this.#giveBack(monitor)
    }

    const room = new SpareRoom(capacity, connecting)
    this.#room = room
    this.#isOverdue = false
    this.obstacle = 'full'
    this.value = Math.max(BASE_CAP, open + capacity.server - connecting.length)
    pool.shrink(capacity)
    if (mayGrow) pool.grow(room, burst)
    if (this.#monitor !== monitor) return

    // At 50, a monitor is worth a tenant's slot only while another slot can be had for it.
    const isFull = pool.open() <= BASE_CAP && !room.fits(monitor.databasePool.destination)
    if (isFull) this.#rest('full')
    if (isFull || pool.open() < BASE_CAP || monitor.mustStop) return this.#giveBack(monitor)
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

  async #giveBack(monitor: CapacityMonitor): Promise<void> {
    this.#isOverdue = true
    await monitor.stop()
    if (this.#monitor !== monitor) return
    this.#dropMonitor()
    this.pool.release(monitor.databasePool, monitor.connection)
  }

  #dropMonitor(): void {
    clearTimeout(this.#timer)
    this.#monitor = undefined
    // With no request to prompt it, the pool must still find the next monitor, or come down to the cap.
    const carryOn = () => {
      if (this.pool.open() <= BASE_CAP) this.value = BASE_CAP
      this.pool.shrink()
      this.pool.dispatch()
    }
    this.#timer = this.context.detached(() => setTimeout(carryOn, 0).unref())
  }
}
