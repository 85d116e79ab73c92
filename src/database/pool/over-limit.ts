import type { Census } from './census.js'
import type { Connection } from './connection.js'
import type { DatabasePool } from './database-pool.js'

/** Picks up to `most` of the `candidates`, in their order, until each role and database has a fifth of its limit free. */
export function overOwnLimits(
  census: Census | undefined,
  candidates: Iterable<[Connection, DatabasePool]>[],
  most: number,
): [Connection, DatabasePool][] {
  if (!census) return []
  const excessOf = (spare: ReadonlyMap<string, number>) =>
    new Map([...spare].filter(([, count]) => count < 0).map(([name, count]) => [name, -count]))
  const roles = excessOf(census.roles)
  const databases = excessOf(census.databases)
  const picked = new Map<Connection, DatabasePool>()
  if (roles.size + databases.size === 0) return []

  for (const [connection, databasePool] of candidates.flatMap((some) => [...some])) {
    if (picked.size >= most) break
    const { user, database } = databasePool.destination
    const ofRole = roles.get(user) ?? 0
    const ofDatabase = databases.get(database) ?? 0
    if (picked.has(connection) || Math.max(ofRole, ofDatabase) <= 0) continue
    roles.set(user, ofRole - 1)
    databases.set(database, ofDatabase - 1)
    picked.set(connection, databasePool)
  }
  return [...picked]
}
