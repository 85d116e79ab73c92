import type { Logger } from '../../log.js'

const WINDOW_MS = 60_000
const MANY_SWAPS = 100

/** Tells the operator, once, that a server's cap is too low for its busy databases. Nothing fails; it is only slow. */
export class ChurnWarning {
  #since = 0
  #swaps = 0

  constructor(private readonly context: { readonly log: Logger }) {}

  countSwap(server: string): void {
    if (this.#swaps === MANY_SWAPS) return
    const now = performance.now()
    if (this.#swaps === 0 || now - this.#since > WINDOW_MS) {
      this.#since = now
      this.#swaps = 0
    }
    if (++this.#swaps < MANY_SWAPS) return
    this.context.log.warn(
      { server },
      `${MANY_SWAPS} connections were closed within a minute to open others, which slows requests. Raise pool.maxConnections above the number of busy databases.`,
    )
  }
}
