import type { DriverOptions, UnitOfWorkOptions } from '../types.js'
import type { Level } from './transaction-frame.js'

export interface TransactionOptions extends UnitOfWorkOptions {
  deferrable?: boolean
}

/** Where a drizzle context sends its work. `bound` is the level of a `tx`; without it, async context decides. */
export interface Sender {
  /** Never throws: it rejects. `prepare` says that the application called `.prepare(name)`. */
  send(text: string, params: unknown[], arrays: boolean, bound?: Level, prepare?: boolean): Promise<unknown>
  run<T>(fn: (level: Level) => T | PromiseLike<T>, options: TransactionOptions, bound?: Level): Promise<T>
  /** The `transform` of its connections, by which `$client` writes names and `undefined`. */
  transform?(): DriverOptions['transform']
  afterCommit(fn: () => unknown): void
  close(): Promise<void>
  abort(): Promise<void>
}
