import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import type { Obstacle } from './growing-cap.js'

const MANY_SWAPS = 100

const ADVICE: Readonly<Record<Obstacle | 'fixed', string>> = {
  fixed:
    'Raise pool.maxConnections above the number of busy databases, or leave it out so that the cap follows the server.',
  full: "The server has no connections to spare. Raise its max_connections (or the role's or database's CONNECTION LIMIT) until a fifth stays free with a connection from each process to each busy database. Otherwise run fewer processes, move tenants to another server, or use schema or row isolation.",
  pooler:
    "The cap stays at 50 because a pooler hides how full the server is. Set pool.maxConnections above the number of busy databases, within the pooler's own limit on clients.",
  unknown:
    "The cap stays at 50 because the server's clients could not be counted. Let the role read pg_stat_activity and pg_locks, or set pool.maxConnections above the number of busy databases.",
}

/** Tells the operator, once, that a server's cap is too low for its busy databases. Nothing fails; it is only slow. */
export class ChurnWarning {
  #since = 0
  #swaps = 0

  constructor(private readonly context: { readonly log: Logger }) {}

  /** `obstacle` is what keeps the default cap from growing. */
  countSwap(server: string, obstacle: Obstacle | undefined): void {
    if (this.#swaps === MANY_SWAPS) return
    const now = performance.now()
    if (this.#swaps === 0 || now - this.#since > timings.churnWindowMs) {
      this.#since = now
      this.#swaps = 0
    }
    if (++this.#swaps < MANY_SWAPS) return
    this.context.log.warn(
      { server },
      `${MANY_SWAPS} connections were closed within a minute to open others, which slows requests. ${ADVICE[obstacle ?? 'fixed']}`,
    )
  }
}
