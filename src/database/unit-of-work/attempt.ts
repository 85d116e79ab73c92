import type { CheckedSettings } from '../../context.js'
import { codeOf } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import { rolledBack } from '../failures.js'
import type { UnitOfWorkOptions } from '../types.js'
import type { Transaction } from './transaction.js'
import { TransactionFrame } from './transaction-frame.js'

const QUERY_CANCELLED = '57014'
const DEFAULT_TIMEOUT_MS = 60_000

/** One run of a function in a new frame, which it commits or rolls back. It owns the frame's deadline. */
export class Attempt {
  readonly frame: TransactionFrame
  readonly #timeoutMs: number | undefined
  #timer: NodeJS.Timeout | undefined
  #interruption: Error | undefined
  #onInterrupt: ((error: Error) => void) | undefined

  constructor(
    transaction: Transaction,
    parent: TransactionFrame | undefined,
    isOutermost: boolean,
    { isolationLevel, readOnly, timeoutMs }: UnitOfWorkOptions,
    private readonly detached: <T>(fn: () => T) => T,
    pgSettings: CheckedSettings | undefined,
  ) {
    this.#timeoutMs = timeoutMs ?? (isOutermost ? DEFAULT_TIMEOUT_MS : undefined)
    this.frame = new TransactionFrame(transaction, parent, {
      isolationLevel: isOutermost ? isolationLevel : parent?.options.isolationLevel,
      readOnly,
      pgSettings,
      isOutermost,
      onBusy: () => this.#startClock(),
    })
  }

  async run<T>(fn: () => Promise<T>): Promise<T> {
    const { frame } = this
    frame.parent?.inner.start()
    try {
      const result = await new Promise<T>((resolve, reject) => {
        this.#onInterrupt = reject
        fn().then((value) => frame.commit().then(() => resolve(value), reject), reject)
      })
      if (frame.isRollbackOnly) await frame.rollback(undefined)
      return result
    } catch (thrown) {
      const error = this.#interruption && codeOf(thrown) === QUERY_CANCELLED ? this.#interruption : thrown
      await frame.rollback(error)
      throw error
    } finally {
      this.#onInterrupt = undefined
      clearTimeout(this.#timer)
      frame.parent?.inner.end()
    }
  }

  /** Cancels the running statement, and ends the run without waiting for its function. */
  interrupt(error: Error): void {
    const { frame } = this
    if (this.#interruption || !this.#onInterrupt) return
    this.#interruption = error
    frame.doom(error)
    if (frame.hasTransaction) frame.transaction.cancel()
    // Only the server can say what became of a commit that is on its way.
    if (!frame.isCommitting) this.#onInterrupt(error)
    if (!frame.hasTransaction) return
    clearTimeout(this.#timer)
    const graceMs = frame.parent ? timings.savepointGraceMs : timings.rollbackGraceMs
    this.#timer = this.detached(() => setTimeout(() => frame.transaction.sever(), graceMs))
  }

  #startClock(): void {
    const timeoutMs = this.#timeoutMs
    if (this.#timer || timeoutMs === undefined || !this.#onInterrupt) return
    const { transaction } = this.frame
    let { heldMs } = transaction
    const expire = () => {
      // The time that it has waited for a move is given back.
      const owedMs = transaction.heldMs - heldMs
      heldMs += owedMs
      if (owedMs >= 1) this.#timer = setTimeout(expire, owedMs)
      else this.interrupt(rolledBack(`it took longer than its timeoutMs of ${timeoutMs}`))
    }
    this.#timer = this.detached(() => setTimeout(expire, timeoutMs))
  }
}
