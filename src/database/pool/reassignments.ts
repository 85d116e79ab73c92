import { settlesWithin } from '../../async.js'
import type { PoolConfig } from '../../config/types.js'
import { timings } from '../../timings.js'
import type { Connection } from './connection.js'
import type { DatabasePool, PoolContext } from './database-pool.js'
import type { Obstacle } from './growing-cap.js'

const MANY = 100

const ADVICE: Readonly<Record<Obstacle | 'fixed', string>> = {
  fixed:
    'Raise pool.maxConnections above the number of busy databases, or leave it out so that the cap follows the server.',
  full: "The server has no connections to spare. Raise its max_connections (or the role's or database's CONNECTION LIMIT) until a fifth stays free with a connection from each process to each busy database. Otherwise run fewer processes, move tenants to another server, or use schema or row isolation.",
  pooler:
    "The cap stays at 50 because a pooler hides how full the server is. Set pool.maxConnections above the number of busy databases, within the pooler's own limit on clients.",
  unknown:
    "The cap stays at 50 because the server's clients could not be counted. Let the role read pg_stat_activity and pg_locks, or set pool.maxConnections above the number of busy databases.",
}

/**
 * A reassignment closes one database's connection to open another's in its slot. This limits how many are under way at
 * once. Each takes a usable connection out of the pool while it lasts, which makes the next request more likely to need
 * one too; and waiters that arrive for a database meanwhile share its reassignment. Connections past the default cap's
 * 50 open at the same pace, so that a crowd of cold databases is served a few at a time rather than all late.
 */
export class Reassignments {
  readonly most: number
  /** How many more may start now. */
  room: number
  #countedSince = 0
  #counted = 0

  constructor(
    maxConnections: number,
    private readonly context: PoolContext,
    private readonly onRoom: () => void,
  ) {
    this.room = this.most = Math.max(2, Math.ceil(maxConnections / 8))
  }

  async add(reassignment: Promise<void>): Promise<void> {
    this.room--
    await settlesWithin(reassignment, timings.reassignmentStuckMs)
    this.room++
    this.onRoom()
  }

  /** Tells the operator, once, that the cap is too low for the busy databases. `obstacle` keeps it from growing. */
  warnIfFrequent(server: string, obstacle: Obstacle | undefined): void {
    if (this.#counted === MANY) return
    const now = performance.now()
    if (this.#counted === 0 || now - this.#countedSince > timings.churnWindowMs) {
      this.#countedSince = now
      this.#counted = 0
    }
    if (++this.#counted < MANY) return
    this.context.log.warn(
      { server },
      `${MANY} connections were closed within a minute to open others, which slows requests. ${ADVICE[obstacle ?? 'fixed']}`,
    )
  }
}

/** No database pool is passed over, and no new connection is kept from it, for more time slices than this. */
const MOST_TIME_SLICES = 10

/**
 * Whether a connection that has come back is closed to make room for `next`, the first database pool that waits for a slot.
 * Connecting costs far more than a query, so reuse is preferred, but only for a bounded time.
 */
export function mustGiveWay(
  own: DatabasePool,
  connection: Connection,
  next: DatabasePool,
  now: number,
  pool: PoolConfig,
): boolean {
  const timeSlice = Math.min(timings.longestTimeSliceMs, pool.acquireTimeoutMs / (2 * MOST_TIME_SLICES))
  if (now - connection.openedAt < timeSlice * Math.min(tenantsOf(own), MOST_TIME_SLICES)) return false

  const waited = now - next.wantingSince
  const held = next.connections.size + next.opening
  if (held === 0) return waited >= timeSlice
  const evensOut = (held + 1) / tenantsOf(next) <= (own.connections.size - 1) / tenantsOf(own)
  return evensOut || waited >= timeSlice * MOST_TIME_SLICES
}

/** How long a database pool's waiters wait for its own busy connections, before it joins the queue for a new one. */
export function holdOffOf(databasePool: DatabasePool, isAtCap: boolean, hasManyConnects: boolean): number {
  if (databasePool.connections.size === 0 || databasePool.hasHeldOff) return 0
  return hasManyConnects ? timings.holdOffWhileConnectingMs : isAtCap ? timings.holdOffAtCapMs : 0
}

function tenantsOf(databasePool: DatabasePool): number {
  return Math.max(1, databasePool.waitingHandles.size)
}
