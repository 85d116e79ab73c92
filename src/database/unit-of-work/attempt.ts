import { codeOf, rolledBack } from '../failures.js'
import type { UnitOfWorkOptions } from '../types.js'
import type { Transaction } from './transaction.js'
import { Level } from './transaction-frame.js'

const QUERY_CANCELLED = '57014'
const DEFAULT_TIMEOUT_MS = 60_000
/** How long a server may take to roll back a unit that was cut short, before its connection is closed. */
const ROLLBACK_GRACE_MS = 1000
/** Longer for a savepoint, because closing the connection also ends the units around it. */
const SAVEPOINT_GRACE_MS = 2000

/** One run of a function in a new level, which it commits or rolls back. It owns the level's deadline. */
export class Attempt {
  readonly level: Level
  readonly #timeoutMs: number | undefined
  #timer: NodeJS.Timeout | undefined
  #interruption: Error | undefined
  #onInterrupt: ((error: Error) => void) | undefined

  constructor(
    transaction: Transaction,
    parent: Level | undefined,
    isOutermost: boolean,
    { isolationLevel, readOnly, timeoutMs }: UnitOfWorkOptions,
    private readonly detached: <T>(fn: () => T) => T,
  ) {
    this.#timeoutMs = timeoutMs ?? (isOutermost ? DEFAULT_TIMEOUT_MS : undefined)
    this.level = new Level(transaction, parent, {
      isolationLevel: isOutermost ? isolationLevel : parent?.options.isolationLevel,
      readOnly,
      isOutermost,
      onBusy: () => this.#startClock(),
    })
  }

  async run<T>(fn: () => Promise<T>): Promise<T> {
    const { level } = this
    level.parent?.inner.start()
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#onInterrupt = reject
        fn().then((value) => level.commit().then(() => resolve(value), reject), reject)
      })
    } catch (thrown) {
      const error = this.#interruption && codeOf(thrown) === QUERY_CANCELLED ? this.#interruption : thrown
      await level.rollback(error)
      throw error
    } finally {
      this.#onInterrupt = undefined
      clearTimeout(this.#timer)
      level.parent?.inner.end()
    }
  }

  /** Cancels the running statement, and ends the run without waiting for its function. */
  interrupt(error: Error): void {
    const { level } = this
    if (this.#interruption || !this.#onInterrupt) return
    this.#interruption = error
    level.doom(error)
    if (level.hasTransaction) level.transaction.cancel()
    // Only the server can say what became of a commit that is on its way.
    if (!level.isCommitting) this.#onInterrupt(error)
    if (!level.hasTransaction) return
    clearTimeout(this.#timer)
    const graceMs = level.parent ? SAVEPOINT_GRACE_MS : ROLLBACK_GRACE_MS
    this.#timer = this.detached(() => setTimeout(() => level.transaction.sever(), graceMs))
  }

  #startClock(): void {
    const timeoutMs = this.#timeoutMs
    if (this.#timer || timeoutMs === undefined || !this.#onInterrupt) return
    const expire = () => this.interrupt(rolledBack(`it took longer than its timeoutMs of ${timeoutMs}`))
    this.#timer = this.detached(() => setTimeout(expire, timeoutMs))
  }
}
