import { timings } from '../../timings.js'

/**
 * Limits how many connections are being closed to open another at once. Every swap takes a usable connection out of
 * the pool while it lasts, which makes the next request more likely to need one too; and waiters that arrive for a
 * database meanwhile share its swap. Connections past the default cap's 50 open at the same pace, so that a crowd of
 * cold databases is served a few at a time rather than all late.
 */
export class Swaps {
  readonly most: number
  readonly #timers = new Set<NodeJS.Timeout>()

  constructor(
    maxConnections: number,
    private readonly onRoom: () => void,
  ) {
    this.most = Math.max(2, Math.ceil(maxConnections / 8))
  }

  get room(): number {
    return this.most - this.#timers.size
  }

  get hasRoom(): boolean {
    return this.room > 0
  }

  add(swap: Promise<void>): void {
    const end = () => {
      clearTimeout(timer)
      if (this.#timers.delete(timer)) this.onRoom()
    }
    const timer = setTimeout(end, timings.swapStuckMs)
    this.#timers.add(timer)
    swap.then(end, end)
  }
}
