import type { PoolConfig } from '../../config/types.js'
import type { Logger } from '../../log.js'
import { timings } from '../../timings.js'
import type { Connection } from './connection.js'
import type { DatabasePool } from './database-pool.js'
import type { Obstacle } from './growing-cap.js'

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

/** No database pool is passed over, and no new connection is kept from it, for more turns than this. */
const MOST_TURNS = 10

/**
 * Whether a connection that has come back is closed to make room for `next`, the first database pool that waits for a place.
 * Connecting costs far more than a query, so reuse is preferred, but only for a bounded time.
 */
export function mustGiveWay(
  own: DatabasePool,
  connection: Connection,
  next: DatabasePool,
  now: number,
  pool: PoolConfig,
): boolean {
  const turn = Math.min(timings.longestTurnMs, pool.acquireTimeoutMs / (2 * MOST_TURNS))
  if (now - connection.openedAt < turn * Math.min(tenantsOf(own), MOST_TURNS)) return false

  const waited = now - next.wantingSince
  const held = next.connections.size + next.opening
  if (held === 0) return waited >= turn
  const evensOut = (held + 1) / tenantsOf(next) <= (own.connections.size - 1) / tenantsOf(own)
  return evensOut || waited >= turn * MOST_TURNS
}

/** How long a database pool's waiters wait for its own busy connections, before it joins the queue for a new one. */
export function holdOffOf(databasePool: DatabasePool, isCrowded: boolean, isStorm: boolean): number {
  if (databasePool.connections.size === 0 || databasePool.hasHeldOff) return 0
  return isStorm ? timings.turnStormHoldOffMs : isCrowded ? timings.turnHoldOffMs : 0
}

function tenantsOf(databasePool: DatabasePool): number {
  return Math.max(1, databasePool.claimants.size)
}
