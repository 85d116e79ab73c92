import type { PoolConfig } from '../../config/types.js'
import { BASE_CAP } from '../../database/pool/growing-cap.js'

/** The most that one transfer holds at once. */
const CONNECTIONS = 3

/**
 * Lets only so many transfers run at once that they take half of the cap on connections. Each holds one connection while
 * it waits for the next, so a burst of sign-ups that clone a template would otherwise starve itself and every request.
 */
export class TransferQueue {
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(private readonly pool: () => PoolConfig) {}

  async take<T>(signal: AbortSignal | undefined, fn: () => Promise<T>): Promise<T> {
    const { maxConnections = BASE_CAP } = this.pool()
    if (this.#running < Math.max(1, Math.floor(maxConnections / 2 / CONNECTIONS))) this.#running++
    else await this.#wait(signal)
    try {
      return await fn()
    } finally {
      const [next] = this.#waiting
      if (next) next()
      else this.#running--
    }
  }

  #wait(signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted()
    return new Promise((resolve, reject) => {
      const leave = () => {
        this.#waiting.delete(leave)
        signal?.removeEventListener('abort', leave)
        if (signal?.aborted) reject(signal.reason)
        else resolve()
      }
      this.#waiting.add(leave)
      signal?.addEventListener('abort', leave)
    })
  }
}
