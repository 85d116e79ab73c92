/*
 * The unit of work.
 *
 * Purpose: all that a function sends through a tenant's `db` commits or rolls back together, and no repository has to
 * be handed a `tx`. The async context carries the open `TransactionFrame`, and the router gives each statement to it.
 * A statement with no frame goes straight to the `ConnectionProvider`. An `Attempt` is one run of the function, with
 * its deadline. A `Transaction` holds the connection, from the first statement on.
 *
 * States: a frame is `open` while its function runs, `ending` while its commit waits for the statements already sent,
 * and then `committed` or `rolled back`. A statement that fails dooms its frame, even if the caller catches the error.
 *
 * The trade-off: a nested unit is a savepoint, and it keeps its parent waiting until it ends. So nested units run one
 * after another, and in return a rollback can never undo a statement that is not its own.
 */

import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs } from '../../async.js'
import type { TenantRecord } from '../../config/types.js'
import type { AsyncContext } from '../../context.js'
import { channels } from '../../diagnostics.js'
import { ConfigInvalid, ScopeClosed } from '../../errors.js'
import { isConflict } from '../../postgres/sqlstates.js'
import type { Tenant } from '../../stores/tenant.js'
import { LONGEST_TIMER_MS, timings } from '../../timings.js'
import { rolledBack } from '../failures.js'
import { type RowArrays, type Statement, toStatement } from '../statements/statement.js'
import type { DriverOptions, LockOptions } from '../types.js'
import { Attempt } from './attempt.js'
import { CurrentPlace, type PlaceContext } from './current-place.js'
import type { CheckedStatement } from './lone-statements.js'
import type { QueryExecutor, TransactionOptions } from './query-executor.js'
import type { Sandbox } from './sandbox.js'
import { type ConnectionUser, Transaction } from './transaction.js'
import type { TransactionFrame, Unit } from './transaction-frame.js'
import { TransactionRelocator } from './transaction-relocator.js'
import { lockStatement, STALE_SNAPSHOT } from './unit-lock.js'
import { beginWith, keepsSnapshot, requireIsolation } from './unit-options.js'

export interface RouterContext extends PlaceContext {
  readonly context: AsyncContext<unknown, Unit>
  readonly sandbox: Sandbox
  /** Those that have something under way or hold a handle, so that closing the tenancy reaches them. */
  readonly live: Set<TransactionRouter>
  readonly isClosed: boolean
}

/** Decides, for one drizzle context, which transaction each statement belongs to. */
export class TransactionRouter implements QueryExecutor {
  readonly #place: CurrentPlace
  #isLive = false
  #attempts: Set<Attempt> | undefined
  #closed = false
  #driverOptions: DriverOptions | undefined

  constructor(
    private readonly record: TenantRecord,
    private readonly tenant: Tenant,
    private readonly url: string,
    private readonly shared: RouterContext,
  ) {
    this.#place = new CurrentPlace(record, tenant, url, shared, (statement) => this.#sendInUnit(statement))
  }

  send(
    text: string,
    params: unknown[],
    arrays: RowArrays,
    bound?: TransactionFrame,
    prepare = false,
  ): Promise<unknown> {
    if (!channels.statementEnd.hasSubscribers) return this.#send(text, params, arrays, bound, prepare)
    return this.#observe(
      () => text,
      () => this.#send(text, params, arrays, bound, prepare),
    )
  }

  async run<T>(
    fn: (frame: TransactionFrame) => T | PromiseLike<T>,
    options: TransactionOptions,
    bound?: TransactionFrame,
  ): Promise<T> {
    if (options.propagation === 'new') return this.#runOutermost(fn, options)
    let frame = bound ? this.#within(bound) : this.#joinable()
    for (; frame?.state === 'ending'; frame = this.#joinable(frame)) await frame.ended
    if (!frame) return this.#runOutermost(fn, options)

    frame.assertSound()
    requireIsolation(frame, options)
    if (options.propagation !== 'nested') return frame.join((joined) => this.#enter(joined, fn))
    const attempt = new Attempt(
      frame.transaction,
      frame,
      false,
      options,
      this.shared.detached,
      frame.options.pgSettings,
    )
    return attempt.run(() => this.#enter(attempt.frame, fn))
  }

  withConnection<T>(fn: ConnectionUser<T>, bound?: TransactionFrame): Promise<T> {
    if (!channels.statementEnd.hasSubscribers) return this.#withConnection(fn, bound)
    let sent = ''
    const noting: ConnectionUser<T> = (connection, check) =>
      fn(connection, (text, params) => {
        sent = text
        return check(text, params)
      })
    return this.#observe(
      () => sent,
      () => this.#withConnection(noting, bound),
    )
  }

  async lock(key: unknown, options?: LockOptions): Promise<boolean> {
    const statement = lockStatement(this.record.id, key, options)
    const frame = this.#joinable()
    if (!frame || frame.state === 'ending') {
      throw new ConfigInvalid(
        'unitOfWork.lock() was called outside a unit of work, or after its end, so nothing would hold the lock. Call it inside unitOfWork.run(), or on a route with config.unitOfWork.',
      )
    }
    if (frame.options.isolationLevel === 'repeatable read') this.shared.guards.warnOnce(this.record, STALE_SNAPSHOT)
    const rows = await this.#route(statement, frame)
    return Array.isArray(rows) && rows.length > 0
  }

  transform(): DriverOptions['transform'] {
    return this.#options().transform
  }

  types(): DriverOptions['types'] {
    return this.#options().types
  }

  afterCommit(fn: () => unknown): void {
    const frame = this.#joinable()
    if (!frame) void this.#callBack([fn])
    else if (frame.state !== 'rolled back') frame.afterCommit.push(fn)
  }

  rollbackOnly(): void {
    const frame = this.#joinable()
    if (frame?.state === 'open') frame.isRollbackOnly = true
    else if (frame?.state !== 'rolled back' && !frame?.isRollbackOnly) {
      throw new ConfigInvalid(
        'unitOfWork.rollbackOnly() was called outside a unit of work, or after its end, so nothing was rolled back. Call it inside unitOfWork.run(), or on a route with config.unitOfWork.',
      )
    }
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#place.close()
    this.shared.live.delete(this)
  }

  abort(): Promise<void> {
    for (const attempt of this.#attempts ?? [])
      attempt.interrupt(rolledBack('its tenant was closed while it was still running'))
    this.#place.interrupt(this.#closedError())
    return this.close()
  }

  #send(text: string, params: unknown[], arrays: RowArrays, bound: TransactionFrame | undefined, prepare: boolean) {
    let frame: TransactionFrame | undefined
    try {
      frame = bound ? this.#within(bound) : this.#joinable()
      return this.#route(
        toStatement(text, params, arrays, prepare, this.#place.record, this.shared.guards, frame !== undefined),
        frame,
      )
    } catch (error) {
      if (frame?.state === 'open') frame.doom(error)
      return Promise.reject(error)
    }
  }

  async #withConnection<T>(fn: ConnectionUser<T>, bound: TransactionFrame | undefined): Promise<T> {
    let frame = bound ? this.#within(bound) : this.#joinable()
    for (; frame?.state === 'ending'; frame = this.#joinable(frame)) await frame.ended
    if (!frame) return this.#runOutermost((own) => own.withConnection(fn), { timeoutMs: LONGEST_TIMER_MS })
    frame.assertSound()
    return frame.withConnection(fn)
  }

  /** Publishes the end of a statement, whose text may be known only by then. */
  async #observe<T>(textOf: () => string, send: () => Promise<T>): Promise<T> {
    const start = performance.now()
    const event = () => ({ tenantId: this.record.id, text: textOf(), durationMs: performance.now() - start })
    try {
      const result = await send()
      channels.statementEnd.publish(event())
      return result
    } catch (error) {
      channels.statementEnd.publish({ ...event(), error })
      throw error
    }
  }

  #options(): DriverOptions {
    this.#driverOptions ??= this.shared.destinations.forTenant(this.tenant, this.url).options()
    return this.#driverOptions
  }

  #route(statement: Statement, frame: TransactionFrame | undefined): Promise<unknown> {
    if (frame?.state === 'ending') return frame.ended.then(() => this.#route(statement, this.#joinable(frame)))
    if (frame?.state === 'rolled back') frame.assertSound()
    if (frame) return frame.send(statement)
    if (statement.kind === 'script' || this.shared.sandbox.isOpen || this.#innermost()?.parent) {
      return this.#sendInUnit(statement)
    }
    const pgSettings = this.shared.context.pgSettings()
    const own: CheckedStatement = pgSettings ? { ...statement, pgSettings } : statement
    return this.#open().send(own)
  }

  #sendInUnit(statement: Statement): Promise<unknown> {
    return this.#runOutermost((own) => own.send(statement), {})
  }

  #innermost(): TransactionFrame | undefined {
    return this.shared.context.unit(this.record.id)?.frames.get(this)
  }

  /** Work left over from a savepoint that was released belongs to the frame around it, and after a commit, to none. */
  #joinable(from = this.#innermost()): TransactionFrame | undefined {
    let frame = from
    while (frame?.state === 'committed') frame = frame.options.isOutermost ? undefined : frame.parent
    return frame
  }

  /** The frame for a statement on a `tx`. Inside a savepoint of that `tx` it is the savepoint, which has the turn. */
  #within(bound: TransactionFrame): TransactionFrame {
    if (bound.state === 'committed' || bound.state === 'ending') {
      throw new ScopeClosed('This tx has ended. Await its statements inside the transaction, or use db.')
    }
    const current = this.#joinable()
    for (let frame = current; current && frame; frame = frame.parent) if (frame === bound) return current
    return bound
  }

  /** Awaits inside the context, because drizzle sends a query only when it is awaited, and `fn` may return one. */
  #enter<T>(frame: TransactionFrame, fn: (frame: TransactionFrame) => T | PromiseLike<T>): Promise<T> {
    const { context } = this.shared
    const outer = context.unit(this.record.id)
    const unit = { frames: new Map(outer?.frames).set(this, frame), origin: outer?.origin ?? {} }
    return context.withUnit(this.record.id, unit, async () => await fn(frame))
  }

  async #runOutermost<T>(fn: (frame: TransactionFrame) => T | PromiseLike<T>, options: TransactionOptions): Promise<T> {
    for (let number = 1; ; number++) {
      const attempt = this.#newAttempt(options)
      const start = channels.unitEnd.hasSubscribers ? performance.now() : undefined
      let result: T
      try {
        result = await this.#track(attempt, () => this.#enter(attempt.frame, fn))
      } catch (error) {
        this.#publish(start, 'rollback', number)
        if (number > (options.retries ?? 0) || !isConflict(error)) throw error
        await sleep(backOffMs(timings.unitRetryBackOff, number))
        continue
      }
      this.#publish(start, attempt.frame.isRollbackOnly ? 'rollback' : 'commit', number)
      const callbacks = attempt.frame.afterCommit.splice(0)
      // In the frame that has committed, so that they join no unit around it.
      if (callbacks.length > 0) await this.#enter(attempt.frame, () => this.#callBack(callbacks))
      return result
    }
  }

  #newAttempt(options: TransactionOptions): Attempt {
    const { provider, follower } = this.#open()
    const host = this.shared.sandbox.hostFor(provider, this.shared.context.unit(this.record.id))
    const isInsideAnother = this.#joinable() !== undefined
    const relocator =
      follower &&
      new TransactionRelocator(
        this.#place,
        follower,
        keepsSnapshot(options),
        isInsideAnother,
        options.readOnly === true,
      )
    const pgSettings = this.shared.context.pgSettings()
    const transaction =
      host?.transaction ?? new Transaction(provider, beginWith(options), isInsideAnother, relocator, pgSettings)
    return new Attempt(transaction, host, true, options, this.shared.detached, pgSettings)
  }

  async #track<T>(attempt: Attempt, fn: () => Promise<T>): Promise<T> {
    this.#attempts ??= new Set()
    this.#attempts.add(attempt)
    this.#place.activity.start()
    try {
      return await attempt.run(fn)
    } finally {
      this.#attempts.delete(attempt)
      this.#place.activity.end()
    }
  }

  async #callBack(callbacks: (() => unknown)[]): Promise<void> {
    for (const callback of callbacks) {
      try {
        await callback()
      } catch (err) {
        this.shared.log.error({ err, tenantId: this.record.id }, 'An afterCommit callback failed')
      }
    }
  }

  #publish(start: number | undefined, outcome: 'commit' | 'rollback', attempt: number): void {
    if (start === undefined) return
    channels.unitEnd.publish({ tenantId: this.record.id, outcome, attempt, durationMs: performance.now() - start })
  }

  #open(): CurrentPlace {
    if (this.#closed || this.shared.isClosed) throw this.#closedError()
    if (!this.#isLive) this.shared.live.add(this)
    this.#isLive = true
    return this.#place
  }

  #closedError(): Error {
    return new ScopeClosed(
      `This db of tenant "${this.record.id}" has been closed with its container. For work that outlives a request, use tenancy.run().`,
    )
  }
}
