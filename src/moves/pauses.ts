import { tooManyStatements } from './move-failures.js'

const MOST_PAUSED = 10_000

/** The statements of one `db` that wait for news of a move. Each looks again when it is woken. */
export class Pauses {
  readonly #wakers = new Set<() => void>()
  #interruption: Error | undefined

  constructor(private readonly tenantId: string) {}

  /** Resolves at the next `wake`, or after `ms`. It starts to listen before it returns, so it misses no wake-up. */
  async pause(signal: AbortSignal | undefined, ms?: number): Promise<void> {
    this.#throwIfEnded(signal)
    if (this.#wakers.size >= MOST_PAUSED) throw tooManyStatements(this.tenantId)
    await new Promise<void>((resolve) => {
      const wake = () => {
        this.#wakers.delete(wake)
        signal?.removeEventListener('abort', wake)
        clearTimeout(timer)
        resolve()
      }
      const timer = ms === undefined ? undefined : setTimeout(wake, ms)
      this.#wakers.add(wake)
      signal?.addEventListener('abort', wake)
    })
    this.#throwIfEnded(signal)
  }

  wake(): void {
    for (const wake of [...this.#wakers]) wake()
  }

  /** Fails every pause, now and later. */
  interrupt(error: Error): void {
    this.#interruption = error
    this.wake()
  }

  #throwIfEnded(signal: AbortSignal | undefined): void {
    if (this.#interruption) throw this.#interruption
    signal?.throwIfAborted()
  }
}
