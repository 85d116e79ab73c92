import type { PoolConfig } from '../../config/types.js'
import { timings } from '../../timings.js'
import type { Connection } from './connection.js'
import type { DatabasePool } from './database-pool.js'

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
