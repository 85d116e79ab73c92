import { CATALOG_SCHEMA } from '../config/checks/names.js'
import type { AdminSessions, SessionTarget } from './admin-session.js'
import type { Select } from './select.js'
import { unlessMissing } from './sqlstates.js'

/**
 * What a server says of a connection. The server's start time tells it from every other, and any role may read it. The
 * system identifier would outlast a restart, but a restored copy shares it, and managed servers may hide it.
 */
export interface DatabaseIdentity {
  /** The same text for one server however it is reached, until it restarts. */
  readonly server: string
  /** The same text for one database, likewise. */
  readonly database: string
  /** The database's real name, which a pooler may know by another. */
  readonly name: string
  readonly role: string
  readonly holdsCatalog: boolean
  /** By `performance.now()`: the server was running from this moment on, or longer. */
  readonly upSince: number
  /** By `performance.now()`: when it was asked. */
  readonly askedAt: number
}

interface Row {
  started: string
  uptime: number
  name: string
  role: string
  catalog: boolean
}

const QUERY = `select extract(epoch from pg_catalog.pg_postmaster_start_time())::text as started,
  extract(epoch from pg_catalog.clock_timestamp() - pg_catalog.pg_postmaster_start_time())::float8 as uptime,
  pg_catalog.current_database() as name, current_user as role,
  exists (select from pg_catalog.pg_namespace where nspname = '${CATALOG_SCHEMA}') as catalog`

export async function readIdentity(select: Select): Promise<DatabaseIdentity> {
  const askedAt = performance.now()
  const [row] = await select<Row>(QUERY)
  if (row === undefined) throw new Error('The server did not say which database this is.')
  const { started, uptime, name, role, catalog } = row
  const upSince = performance.now() - uptime * 1000
  return { server: started, database: `${started}/${name}`, name, role, holdsCatalog: catalog, upSince, askedAt }
}

/** Whether two identities are of one database. It is `undefined` if a restart in between may have hidden that they are. */
export function isSameDatabase(earlier: DatabaseIdentity, later: DatabaseIdentity): boolean | undefined {
  if (earlier.database === later.database) return true
  return earlier.name !== later.name || later.upSince < earlier.askedAt ? false : undefined
}

export const identify = (sessions: AdminSessions, target: SessionTarget) =>
  sessions.open(target, ({ select }) => readIdentity(select))

/** Whether `other` leads to the database that `own` does. `ours` is what `own` has just said. A missing database is no one's. */
export async function leadsToSameDatabase(
  sessions: AdminSessions,
  own: SessionTarget,
  other: SessionTarget,
  ours?: DatabaseIdentity,
): Promise<boolean> {
  const earlier = ours ?? (await identify(sessions, own))
  const theirs = await unlessMissing(identify(sessions, other))
  if (theirs === undefined) return false
  // After a restart between the two answers, one database would look like two, so ours is asked again.
  return isSameDatabase(earlier, theirs) ?? (await identify(sessions, own)).database === theirs.database
}
