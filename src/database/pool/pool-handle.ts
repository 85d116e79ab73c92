import { channels } from '../../diagnostics.js'
import { codeOf, WaitTimeout } from '../failures.js'
import type { Connection } from './connection.js'
import type { Claimant, Target } from './database-pool.js'
import { Queue } from './ordered-set.js'
import type { PoolContext, Server } from './server-pool.js'

const READ_ONLY_TRANSACTION = '25006'
/** The checks of a large schema can take some seconds on a sound connection. */
const LEAST_CHECK_MS = 10_000

interface Waiter {
  readonly lane: Lane
  readonly timer: NodeJS.Timeout
  resolve(connection: Connection): void
  reject(cause: unknown): void
}

/** One tenant's use of one server, across all its containers and databases. */
export class Share {
  /** Connections that it holds, and its waiters that targets know of. Never raised above the limit. */
  admitted = 0
  inUse = 0
  lanes = 0
  /** Waiters beyond the limit. */
  readonly queue = new Queue<Waiter>()

  constructor(readonly tenantId: string) {}

  get waiting(): number {
    return this.admitted - this.inUse + this.queue.size
  }
}

/** One borrower's way to a target. A waiter is first admitted by the tenant's share, and then served by the target. */
export class Lane implements Claimant {
  readonly #admitted = new Queue<Waiter>()

  constructor(
    readonly share: Share,
    /** The tenant's `limits.connections`, which a reload can change while its old container still works. */
    private readonly limit: number,
    readonly target: Target,
    private readonly server: Server,
    private readonly context: PoolContext,
  ) {}

  /** An idle connection, if one can be had without waiting. */
  take(): Connection | undefined {
    if (this.share.admitted >= this.limit) return undefined
    const connection = this.server.idle.take(this.target)
    if (!connection) return undefined
    this.share.admitted++
    this.#lend(connection)
    return connection
  }

  /** Rejects with the bare cause, which is not fit for a client. */
  acquire(): Promise<Connection> {
    const idle = this.take()
    if (idle) return Promise.resolve(idle)
    const waiting = this.target.isDown ? Promise.reject(this.target.failure?.cause) : this.#wait()
    if (channels.connectionWait.hasSubscribers) this.#publish(waiting)
    return waiting
  }

  /** Gives a deadline to the checks that come before a borrower's first statement, which no unit's timeout covers. */
  async awaitChecks(connection: Connection, checks: unknown): Promise<void> {
    const limitMs = Math.max(this.context.pool.acquireTimeoutMs, LEAST_CHECK_MS)
    const deadline = this.context.detached(() => setTimeout(() => connection.sever(), limitMs))
    try {
      await checks
    } finally {
      clearTimeout(deadline)
    }
  }

  /** Call with each error that a statement gets, before the connection is released. */
  noteFailure(connection: Connection, error: unknown, isMainDatabase: boolean): void {
    if (codeOf(error) === READ_ONLY_TRANSACTION) connection.refusedWrite = isMainDatabase ? 'main' : 'further'
  }

  release(connection: Connection): void {
    if (connection.isReadOnly || connection.refusedWrite || connection.severed) {
      this.server.failovers.review(this.target, connection)
    }
    connection.borrower = connection.running = undefined
    if (performance.now() > connection.expiresAt) connection.retired = true
    this.share.inUse--
    // The next waiter joins its target first, so that it gets this connection rather than cause a new one.
    const admitted = this.#admitNext()
    // The tenant has just had a turn.
    this.target.claimants.sendToBack(this)
    // The server has already let go of a connection that was out when it closed.
    if (this.target.connections.has(connection)) this.server.release(this.target, connection)
    if (admitted) this.server.consider(admitted)
  }

  serve(connection: Connection): void {
    const waiter = this.#admitted.first
    if (!waiter) return
    this.#withdraw(waiter)
    this.target.claimants.sendToBack(this)
    this.#lend(connection)
    waiter.resolve(connection)
  }

  failFirst(cause: unknown): void {
    if (this.#admitted.first) this.#fail(this.#admitted.first, cause)
  }

  /** Fails its waiters, and cancels what runs on the connections that it holds. */
  interrupt(cause: unknown): void {
    for (const waiter of this.share.queue.toArray()) if (waiter.lane === this) this.#fail(waiter, cause)
    for (const waiter of this.#admitted.toArray()) this.#fail(waiter, cause)
    for (const connection of this.target.connections) if (connection.borrower === this) void connection.cancel()
  }

  #wait(): Promise<Connection> {
    return new Promise((resolve, reject) => {
      const expire = () => this.#fail(waiter, this.#timeoutOf(waiter))
      const timer = this.context.detached(() => setTimeout(expire, this.context.pool.acquireTimeoutMs))
      const waiter: Waiter = { lane: this, timer, resolve, reject }
      if (this.share.admitted >= this.limit) return this.share.queue.add(waiter)
      this.#admit(waiter)
      this.server.consider(this.target)
    })
  }

  #admit(waiter: Waiter): void {
    this.share.admitted++
    this.#admitted.add(waiter)
    this.target.waiting++
    this.target.claimants.add(this)
    const idle = this.server.idle.take(this.target)
    if (idle) this.serve(idle)
  }

  /** Gives up one place in the share. Returns the target of the waiter that took it. */
  #admitNext(): Target | undefined {
    const { share } = this
    share.admitted--
    const next = share.queue.first
    if (!next || share.admitted >= next.lane.limit) return undefined
    share.queue.delete(next)
    next.lane.#admit(next)
    return next.lane.target
  }

  #withdraw(waiter: Waiter): void {
    clearTimeout(waiter.timer)
    this.#admitted.delete(waiter)
    this.target.waiting--
    if (this.#admitted.size === 0) this.target.claimants.delete(this)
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
    this.server.consider(this.target)
    if (admitted) this.server.consider(admitted)
  }

  #timeoutOf(waiter: Waiter): unknown {
    const { acquireTimeoutMs, maxConnections } = this.context.pool
    const { target, share } = this
    const waitsForShare = share.queue.has(waiter) && share.inUse > 0
    const reason = waitsForShare
      ? `the tenant is using all of its ${this.limit} (limits.connections)`
      : target.opening > 0 || target.failure
        ? 'the server has not accepted a new one'
        : `all ${maxConnections} to the server are in use (pool.maxConnections)`
    return new WaitTimeout(`No connection came free within ${acquireTimeoutMs} ms: ${reason}.`, {
      cause: target.failure?.cause,
    })
  }

  #publish(waiting: Promise<Connection>): void {
    const start = performance.now()
    const event = { tenantId: this.share.tenantId, server: this.target.destination.server }
    waiting.then(
      () => channels.connectionWait.publish({ ...event, durationMs: performance.now() - start }),
      (error: unknown) => channels.connectionWait.publish({ ...event, durationMs: performance.now() - start, error }),
    )
  }
}
