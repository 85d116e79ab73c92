import { ScopeClosed } from '../../errors.js'
import type { QueryExecutor } from './query-executor.js'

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

  afterCommit(): void {}

  rollbackOnly(): void {}

  async close(): Promise<void> {
    this.#closed = true
  }

  abort(): Promise<void> {
    return this.close()
  }
}
