import { SerialQueue } from '../../async.js'
import type { CheckedSettings } from '../../context.js'
import { rolledBack } from '../failures.js'
import type { Statement } from '../statements/statement.js'
import type { UnitOfWorkOptions } from '../types.js'
import { Activity } from './activity.js'
import type { ConnectionUser, Transaction } from './transaction.js'

/** What async context carries for a tenant. */
export interface Unit {
  /** The innermost frame of each of its drizzle contexts. */
  readonly frames: ReadonlyMap<object, TransactionFrame>
  /** The same for all that runs under one attempt of the first unit in this context, however deep. */
  readonly origin: object
}

export interface FrameOptions extends Pick<UnitOfWorkOptions, 'isolationLevel' | 'readOnly'> {
  /** The application takes its end for a commit, even if it is a savepoint, as it is under `withRollback`. */
  readonly isOutermost: boolean
  /** Those of the caller of its outermost unit. Under `withRollback` they may differ from its parent's. */
  readonly pgSettings?: CheckedSettings | undefined
  /** Called whenever it waits for something while it holds a connection. */
  readonly onBusy?: () => void
}

const CHECK_CONSTRAINTS: Statement = {
  texts: ['set constraints all immediate'],
  params: [],
  arrays: false,
  prepare: false,
  kind: 'single',
}

/**
 * One frame of a unit of work: a transaction, or a savepoint in one. Savepoints form a stack, so from its first
 * statement to its end a savepoint blocks its parent's queue: rolling it back can undo no statement but its own.
 */
export class TransactionFrame {
  state: 'open' | 'ending' | 'committed' | 'rolled back' = 'open'
  /** Its commit is on its way to the server. */
  isCommitting = false
  /** The application has asked for a rollback in the place of the commit. */
  isRollbackOnly = false
  readonly afterCommit: (() => unknown)[] = []
  /** Joined units and savepoints that are still running. */
  readonly inner = new Activity()
  /** Resolves when it has committed or rolled back. */
  readonly ended: Promise<void>
  readonly #queue = new SerialQueue()
  #markEnded = () => {}
  #doom: { cause: unknown } | undefined
  #opening: Promise<void> | undefined
  #savepoint: string | undefined

  constructor(
    readonly transaction: Transaction,
    readonly parent: TransactionFrame | undefined,
    readonly options: FrameOptions,
  ) {
    this.ended = new Promise((resolve) => {
      this.#markEnded = resolve
    })
  }

  /** Whatever the transaction is running is this frame's, or that of a savepoint in it. */
  get hasTransaction(): boolean {
    return !this.parent || this.#savepoint !== undefined
  }

  send(statement: Statement): Promise<unknown> {
    return this.#inTurn(() => this.transaction.send(statement, this.#onConnected))
  }

  withConnection<T>(fn: ConnectionUser<T>): Promise<T> {
    return this.#inTurn(() => this.transaction.withConnection(fn, this.#onConnected))
  }

  /** Runs a unit that is part of this one. */
  async join<T>(fn: (frame: TransactionFrame) => Promise<T>): Promise<T> {
    this.inner.start()
    try {
      return await fn(this)
    } catch (error) {
      this.doom(error)
      throw error
    } finally {
      this.inner.end()
    }
  }

  doom(cause: unknown): void {
    this.#doom ??= { cause }
  }

  assertSound(): void {
    if (this.state === 'rolled back')
      throw rolledBack(
        'this work was still running afterwards, and is refused. Await it inside the unit',
        this.#doom?.cause,
      )
    if (this.#doom) throw rolledBack('a statement or a joined unit in it failed', this.#doom.cause)
    this.parent?.assertSound()
  }

  /** Commits after what was already sent. If this rejects, or the frame is rollback-only, call `rollback`. */
  async commit(): Promise<void> {
    if (!this.inner.isIdle) this.#markBusy()
    while (!this.inner.isIdle) await this.inner.idle()
    if (this.state === 'open') this.state = 'ending'
    if (this.isRollbackOnly) return this.#queue.run(() => {})
    await this.#queue.run(async () => {
      this.assertSound()
      const name = this.#savepoint
      if (name && this.options.isOutermost) await this.#checkConstraints(name)
      this.isCommitting = true
      if (!this.parent) await this.transaction.commit()
      else if (name)
        await this.transaction.control([`release savepoint ${name}`, ...this.#changeSettings(this, this.parent)])
    })
    this.state = 'committed'
    if (!this.options.isOutermost) this.parent?.afterCommit.push(...this.afterCommit.splice(0))
    this.#markEnded()
  }

  /** Never rejects. It waits for the statement that is running, and refuses those behind it. */
  async rollback(cause: unknown): Promise<void> {
    this.doom(cause)
    this.state = 'rolled back'
    this.afterCommit.length = 0
    const name = this.#savepoint
    if (!this.parent) {
      await this.transaction.rollback()
    } else if (name && !this.parent.#isUndone()) {
      const undo = this.transaction.control([`rollback to savepoint ${name}`, `release savepoint ${name}`])
      await undo.catch((error: unknown) => this.parent?.doom(error))
    }
    this.#markEnded()
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.#queue.run(async () => {
      try {
        this.assertSound()
        if (this.parent) await this.#open(this.parent)
        return await work()
      } catch (error) {
        this.doom(error)
        throw error
      }
    })
  }

  #changeSettings(from: TransactionFrame, to: TransactionFrame): string[] {
    return this.transaction.changeSettings(from.options.pgSettings, to.options.pgSettings)
  }

  #isUndone(): boolean {
    if (this.state === 'rolled back') return true
    return this.parent ? this.parent.#isUndone() : false
  }

  readonly #onConnected = (): void => {
    this.assertSound()
    this.#markBusy()
  }

  #markBusy(): void {
    this.options.onBusy?.()
    if (this.parent) this.parent.#markBusy()
  }

  #open(parent: TransactionFrame): Promise<void> {
    this.#opening ??= new Promise((resolve, reject) => {
      // Under withRollback the queue may be blocked by a unit that waits for this one, and only a timeout ends that.
      if (this.options.isOutermost) this.options.onBusy?.()
      const blocking = parent.#queue.run(async () => {
        if (parent.parent) await parent.#open(parent.parent)
        this.assertSound()
        this.#savepoint = this.transaction.nextSavepoint()
        const readOnly = this.options.readOnly ? ['set transaction read only'] : []
        await this.transaction.control([
          `savepoint ${this.#savepoint}`,
          ...readOnly,
          ...this.#changeSettings(parent, this),
        ])
        this.#markBusy()
        resolve()
        await this.ended
      })
      blocking.catch(reject)
    })
    return this.#opening
  }

  /** Runs the checks that a real commit would, and leaves the constraints deferred. */
  async #checkConstraints(name: string): Promise<void> {
    await this.transaction.control([`savepoint ${name}_check`])
    await this.transaction.send(CHECK_CONSTRAINTS, this.#onConnected)
    this.assertSound()
    await this.transaction.control([`rollback to savepoint ${name}_check`])
    this.assertSound()
  }
}
