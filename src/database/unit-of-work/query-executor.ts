import { ScopeClosed } from '../../errors.js'
import type { RowArrays } from '../statements/statement.js'
import type { DriverOptions, LockOptions, UnitOfWorkOptions } from '../types.js'
import type { ConnectionUser } from './transaction.js'
import type { TransactionFrame } from './transaction-frame.js'

export interface TransactionOptions extends UnitOfWorkOptions {
  deferrable?: boolean
}

/** Where a drizzle context sends its work. `bound` is the frame of a `tx`; without it, async context decides. */
export interface QueryExecutor {
  /** Never throws: it rejects. `prepare` says that the application called `.prepare(name)`. */
  send(
    text: string,
    params: unknown[],
    arrays: RowArrays,
    bound?: TransactionFrame,
    prepare?: boolean,
  ): Promise<unknown>
  run<T>(
    fn: (frame: TransactionFrame) => T | PromiseLike<T>,
    options: TransactionOptions,
    bound?: TransactionFrame,
  ): Promise<T>
  /**
   * Calls `fn` in its turn in the current unit, or else in a transaction of its own that has no deadline. The
   * tenant's settings have been made. Never throws: it rejects, and that fails the unit.
   */
  withConnection<T>(fn: ConnectionUser<T>, bound?: TransactionFrame): Promise<T>
  /** The `transform` of its connections, by which `$client` writes names and `undefined`. */
  transform?(): DriverOptions['transform']
  /** The `types` of its connections. */
  types?(): DriverOptions['types']
  afterCommit(fn: () => unknown): void
  rollbackOnly(): void
  lock(key: unknown, options?: LockOptions): Promise<boolean>
  close(): Promise<void>
  abort(): Promise<void>
}

/** Sends nothing. Its work stays pending, so that a query which nobody awaits can't be an unhandled rejection. */
export class InertExecutor implements QueryExecutor {
  #closed = false

  send(): Promise<never> {
    if (!this.#closed) return new Promise(() => {})
    return Promise.reject(new ScopeClosed('This db was made for verify(), and never connects.'))
  }

  run(): Promise<never> {
    return this.send()
  }

  withConnection(): Promise<never> {
    return this.send()
  }

  lock(): Promise<never> {
    return this.send()
  }

  afterCommit(): void {}

  rollbackOnly(): void {}

  async close(): Promise<void> {
    this.#closed = true
  }

  abort(): Promise<void> {
    return this.close()
  }
}
