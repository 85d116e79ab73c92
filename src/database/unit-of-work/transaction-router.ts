import { setTimeout as sleep } from 'node:timers/promises'
import type { TenantRecord } from '../../config/types.js'
import type { AsyncContext } from '../../context.js'
import { channels } from '../../diagnostics.js'
import { ConfigInvalid, ScopeClosed } from '../../errors.js'
import type { Tenant } from '../../tenants/tenant.js'
import { isConflict, rolledBack } from '../failures.js'
import { type Statement, toStatement } from '../statements/statement.js'
import type { DriverOptions } from '../types.js'
import { Attempt } from './attempt.js'
import { Link, type LinkContext } from './connection-provider.js'
import type { Sender, TransactionOptions } from './query-executor.js'
import type { Sandbox } from './sandbox.js'
import { Transaction } from './transaction.js'
import type { Level, Unit } from './transaction-frame.js'
import { ISOLATION_LEVELS } from './unit-options.js'

const LONGEST_RETRY_DELAY_MS = 200

export interface UnitsContext extends LinkContext {
  readonly context: AsyncContext<unknown, Unit>
  readonly sandbox: Sandbox
  /** Those that have something under way or hold a lane, so that closing the tenancy reaches them. */
  readonly live: Set<Units>
  readonly isClosed: boolean
  detached<T>(fn: () => T): T
}

/** Decides, for one drizzle context, which transaction each statement belongs to. */
export class Units implements Sender {
  #link: Link | undefined
  #attempts: Set<Attempt> | undefined
  #closed = false

  constructor(
    private readonly record: TenantRecord,
    private readonly tenant: Tenant,
    private readonly url: string,
    private readonly shared: UnitsContext,
  ) {}

  send(text: string, params: unknown[], arrays: boolean, bound?: Level, prepare = false): Promise<unknown> {
    let level: Level | undefined
    try {
      level = bound ? this.#within(bound) : this.#joinable()
      return this.#route(toStatement(text, params, arrays, prepare, this.record), level)
    } catch (error) {
      if (level?.state === 'open') level.doom(error)
      return Promise.reject(error)
    }
  }

  async run<T>(fn: (level: Level) => T | PromiseLike<T>, options: TransactionOptions, bound?: Level): Promise<T> {
    if (options.propagation === 'new') return this.#runOutermost(fn, options)
    let level = bound ? this.#within(bound) : this.#joinable()
    for (; level?.state === 'ending'; level = this.#joinable(level)) await level.ended
    if (!level) return this.#runOutermost(fn, options)

    level.assertSound()
    requireIsolation(level, options)
    if (options.propagation !== 'nested') return level.join((joined) => this.#enter(joined, fn))
    const attempt = new Attempt(level.transaction, level, false, options, this.shared.detached)
    return attempt.run(() => this.#enter(attempt.level, fn))
  }

  transform(): DriverOptions['transform'] {
    return this.shared.destinations.forTenant(this.tenant, this.url).options().transform
  }

  afterCommit(fn: () => unknown): void {
    const level = this.#joinable()
    if (!level) void this.#callBack([fn])
    else if (level.state !== 'rolled back') level.afterCommit.push(fn)
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#link?.close()
    this.shared.live.delete(this)
  }

  abort(): Promise<void> {
    for (const attempt of this.#attempts ?? [])
      attempt.interrupt(rolledBack('its tenant was closed while it was still running'))
    this.#link?.interrupt(this.#closedError())
    return this.close()
  }

  #route(statement: Statement, level: Level | undefined): Promise<unknown> {
    if (level?.state === 'ending') return level.ended.then(() => this.#route(statement, this.#joinable(level)))
    if (level?.state === 'rolled back') level.assertSound()
    if (level) return level.send(statement)
    if (statement.kind === 'script' || this.shared.sandbox.isOpen || this.#innermost()?.parent) {
      return this.#runOutermost((own) => own.send(statement), {})
    }
    return this.#open().send(statement)
  }

  #innermost(): Level | undefined {
    return this.shared.context.unit(this.record.id)?.levels.get(this)
  }

  /** Work left over from a savepoint that was released belongs to the level around it, and after a commit, to none. */
  #joinable(from = this.#innermost()): Level | undefined {
    let level = from
    while (level?.state === 'committed') level = level.options.isOutermost ? undefined : level.parent
    return level
  }

  /** The level for a statement on a `tx`. Inside a savepoint of that `tx` it is the savepoint, which has the turn. */
  #within(bound: Level): Level {
    if (bound.state === 'committed' || bound.state === 'ending') {
      throw new ScopeClosed('This tx has ended. Await its statements inside the transaction, or use db.')
    }
    const current = this.#joinable()
    for (let level = current; current && level; level = level.parent) if (level === bound) return current
    return bound
  }

  /** Awaits inside the context, because drizzle sends a query only when it is awaited, and `fn` may return one. */
  #enter<T>(level: Level, fn: (level: Level) => T | PromiseLike<T>): Promise<T> {
    const { context } = this.shared
    const outer = context.unit(this.record.id)
    const unit = { levels: new Map(outer?.levels).set(this, level), origin: outer?.origin ?? {} }
    return context.withUnit(this.record.id, unit, async () => await fn(level))
  }

  async #runOutermost<T>(fn: (level: Level) => T | PromiseLike<T>, options: TransactionOptions): Promise<T> {
    for (let number = 1; ; number++) {
      const attempt = this.#newAttempt(options)
      const start = channels.unitEnd.hasSubscribers ? performance.now() : undefined
      let result: T
      try {
        result = await this.#track(attempt, () => this.#enter(attempt.level, fn))
      } catch (error) {
        this.#publish(start, 'rollback', number)
        if (number > (options.retries ?? 0) || !isConflict(error)) throw error
        await sleep(Math.random() * Math.min(LONGEST_RETRY_DELAY_MS, 5 * 2 ** number))
        continue
      }
      this.#publish(start, 'commit', number)
      const callbacks = attempt.level.afterCommit.splice(0)
      // In the level that has committed, so that they join no unit around it.
      if (callbacks.length > 0) await this.#enter(attempt.level, () => this.#callBack(callbacks))
      return result
    }
  }

  #newAttempt(options: TransactionOptions): Attempt {
    const link = this.#open()
    const host = this.shared.sandbox.hostFor(link, this.shared.context.unit(this.record.id))
    const transaction = host?.transaction ?? new Transaction(link, beginWith(options), this.#joinable() !== undefined)
    return new Attempt(transaction, host, true, options, this.shared.detached)
  }

  async #track<T>(attempt: Attempt, fn: () => Promise<T>): Promise<T> {
    this.#attempts ??= new Set()
    this.#attempts.add(attempt)
    this.#link?.activity.start()
    try {
      return await attempt.run(fn)
    } finally {
      this.#attempts.delete(attempt)
      this.#link?.activity.end()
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

  #open(): Link {
    if (this.#closed || this.shared.isClosed) throw this.#closedError()
    if (!this.#link) this.shared.live.add(this)
    this.#link ??= new Link(this.record, this.tenant, this.url, this.shared)
    return this.#link
  }

  #closedError(): Error {
    return new ScopeClosed(
      `This db of tenant "${this.record.id}" has been closed with its container. For work that outlives a request, use tenancy.run().`,
    )
  }
}

function beginWith({ isolationLevel, readOnly, deferrable }: TransactionOptions): string {
  const level = isolationLevel ? ` isolation level ${isolationLevel}` : ''
  const access = readOnly === undefined ? '' : readOnly ? ' read only' : ' read write'
  return `begin${level}${access}${deferrable ? ' deferrable' : ''}`
}

/** Running at a weaker level than was asked for would lose updates with no error. */
function requireIsolation(level: Level, { isolationLevel: wanted }: TransactionOptions): void {
  const actual = level.options.isolationLevel ?? 'read committed'
  if (!wanted || ISOLATION_LEVELS.indexOf(wanted) <= Math.max(1, ISOLATION_LEVELS.indexOf(actual))) return
  throw new ConfigInvalid(
    `A unit of work asks for "${wanted}" inside one that runs at "${actual}". Set isolationLevel on the outermost unit, or use propagation 'new'.`,
  )
}
