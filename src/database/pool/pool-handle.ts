import { channels } from '../../diagnostics.js'
import { codeOf } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import { WaitTimeout } from '../failures.js'
import type { Connection } from './connection.js'
import type { DatabasePool, PoolContext, WaitingHandle } from './database-pool.js'
import { OrderedSet } from './ordered-set.js'
import type { ServerPool } from './server-pool.js'

const READ_ONLY_TRANSACTION = '25006'

interface Waiter {
  readonly handle: PoolHandle
  readonly timer: NodeJS.Timeout
  resolve(connection: Connection): void
  reject(cause: unknown): void
}

/** One tenant's use of one server, across all its containers and databases. */
export class TenantShare {
  /** Connections that it holds, and its waiters that database pools know of. Never raised above the limit. */
  admitted = 0
  inUse = 0
  handles = 0
  /** Waiters beyond the limit. */
  readonly queue = new OrderedSet<Waiter>()

  constructor(readonly tenantId: string) {}

  get waiting(): number {
    return this.admitted - this.inUse + this.queue.size
  }
}

/** One borrower's way to a database pool. A waiter is first admitted by the tenant's share, and then served by the database pool. */
export class PoolHandle implements WaitingHandle {
  readonly #admitted = new OrderedSet<Waiter>()

  constructor(
    readonly share: TenantShare,
    /** The tenant's `limits.connections`, which a reload can change while its old container still works. */
    private readonly limit: number,
    readonly databasePool: DatabasePool,
    private readonly server: ServerPool,
    private readonly context: PoolContext,
  ) {}

  /** An idle connection, if one can be had without waiting. */
  take(): Connection | undefined {
    if (this.share.admitted >= this.limit) return undefined
    const connection = this.server.idle.take(this.databasePool)
    if (!connection) return undefined
    this.share.admitted++
    this.#lend(connection)
    return connection
  }

  /** Rejects with the bare cause, which is not fit for a client. */
  acquire(): Promise<Connection> {
    const idle = this.take()
    if (idle) return Promise.resolve(idle)
    const waiting = this.databasePool.isDown ? Promise.reject(this.databasePool.failure?.cause) : this.#wait()
    if (channels.connectionWait.hasSubscribers) this.#publish(waiting)
    return waiting
  }

  /** Gives a deadline to the checks that come before a borrower's first statement, which no unit's timeout covers. */
  async awaitChecks(connection: Connection, checks: unknown): Promise<void> {
    const limitMs = Math.max(this.context.pool.acquireTimeoutMs, timings.leastCheckMs)
    await this.context.detached(() => connection.awaitOrSever(limitMs, checks))
  }

  /** Call with each error that a statement gets, before the connection is released. */
  noteFailure(connection: Connection, error: unknown, isMainDatabase: boolean): void {
    if (codeOf(error) === READ_ONLY_TRANSACTION) connection.refusedWrite = isMainDatabase ? 'main' : 'further'
  }

  release(connection: Connection): void {
    const now = performance.now()
    if (connection.isReadOnly || connection.refusedWrite || connection.severed || now > connection.askAt) {
      this.server.failovers.review(this.databasePool, connection)
    }
    connection.borrower = connection.running = undefined
    if (now > connection.expiresAt) connection.retired = true
    this.share.inUse--
    // The next waiter joins its database pool first, so that it gets this connection rather than cause a new one.
    const admitted = this.#admitNext()
    // The tenant has just been served.
    this.databasePool.waitingHandles.sendToBack(this)
    // The server has already let go of a connection that was out when it closed.
    if (this.databasePool.connections.has(connection)) this.server.release(this.databasePool, connection)
    if (admitted) this.server.consider(admitted)
  }

  serve(connection: Connection): void {
    const waiter = this.#admitted.first
    if (!waiter) return
    this.#withdraw(waiter)
    this.databasePool.waitingHandles.sendToBack(this)
    this.#lend(connection)
    waiter.resolve(connection)
  }

  failFirst(cause: unknown): void {
    if (this.#admitted.first) this.#fail(this.#admitted.first, cause)
  }

  /** Fails its waiters, and cancels what runs on the connections that it holds. */
  interrupt(cause: unknown): void {
    for (const waiter of this.share.queue.toArray()) if (waiter.handle === this) this.#fail(waiter, cause)
    for (const waiter of this.#admitted.toArray()) this.#fail(waiter, cause)
    for (const connection of this.databasePool.connections) if (connection.borrower === this) void connection.cancel()
  }

  #wait(): Promise<Connection> {
    return new Promise((resolve, reject) => {
      const expire = () => this.#fail(waiter, this.#timeoutOf(waiter))
      const timer = this.context.detached(() => setTimeout(expire, this.context.pool.acquireTimeoutMs))
      const waiter: Waiter = { handle: this, timer, resolve, reject }
      if (this.share.admitted >= this.limit) return this.share.queue.add(waiter)
      this.#admit(waiter)
      this.server.consider(this.databasePool)
    })
  }

  #admit(waiter: Waiter): void {
    this.share.admitted++
    this.#admitted.add(waiter)
    this.databasePool.waiting++
    this.databasePool.waitingHandles.add(this)
    const idle = this.server.idle.take(this.databasePool)
    if (idle) this.serve(idle)
  }

  /** Gives up one slot in the share. Returns the database pool of the waiter that took it. */
  #admitNext(): DatabasePool | undefined {
    const { share } = this
    share.admitted--
    const next = share.queue.first
    if (!next || share.admitted >= next.handle.limit) return undefined
    share.queue.delete(next)
    next.handle.#admit(next)
    return next.handle.databasePool
  }

  #withdraw(waiter: Waiter): void {
    clearTimeout(waiter.timer)
    this.#admitted.delete(waiter)
    this.databasePool.waiting--
    if (this.#admitted.size === 0) this.databasePool.waitingHandles.delete(this)
  }

  #lend(connection: Connection): void {
    this.share.inUse++
    connection.borrower = this
  }

  #fail(waiter: Waiter, cause: unknown): void {
    waiter.reject(cause)
    clearTimeout(waiter.timer)
    if (this.share.queue.delete(waiter)) return
    this.#withdraw(waiter)
    const admitted = this.#admitNext()
    this.server.consider(this.databasePool)
    if (admitted) this.server.consider(admitted)
  }

  #timeoutOf(waiter: Waiter): unknown {
    const { acquireTimeoutMs } = this.context.pool
    const { databasePool, share } = this
    const waitsForShare = share.queue.has(waiter) && share.inUse > 0
    const reason = waitsForShare
      ? `the tenant is using all of its ${this.limit} (limits.connections)`
      : databasePool.opening > 0 || databasePool.failure
        ? 'the server has not accepted a new one'
        : `all ${this.server.cap} to the server are in use (pool.maxConnections)`
    return new WaitTimeout(`No connection came free within ${acquireTimeoutMs} ms: ${reason}.`, {
      cause: databasePool.failure?.cause,
    })
  }

  #publish(waiting: Promise<Connection>): void {
    const start = performance.now()
    const event = { tenantId: this.share.tenantId, server: this.databasePool.destination.server }
    waiting.then(
      () => channels.connectionWait.publish({ ...event, durationMs: performance.now() - start }),
      (error: unknown) => channels.connectionWait.publish({ ...event, durationMs: performance.now() - start, error }),
    )
  }
}
