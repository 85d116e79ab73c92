import type { TenantUrl } from '../../config/conflicts/database-names.js'
import { CENTRAL_DATABASE } from '../../config/conflicts/database-parts.js'
import { routeKey, routeOf } from '../../config/conflicts/resources.js'
import type { Neighbours } from '../../config/conflicts/tenant-index.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'

/** Each costs a connection, and may wake a server that sleeps, before the tenant's first statement can run. */
export const MOST_SUSPECTS = 32
/** How many candidates are looked through for those on the tenant's own host. */
const MOST_CANDIDATES = 1000

/** A URL that must not lead to the tenant's database, and that only its server can clear. */
export interface Suspect extends TenantUrl {
  readonly route: string
  /** For a message. */
  readonly title: string
  /** Whether it is so likely to be the same database that the tenant is refused for as long as it can't be asked. */
  readonly mustAnswer: boolean
}

/**
 * Whom to ask before `own` is served: the tenants that would share data with it, and whose URL names a database as its
 * URL or its server does. If a pooler renames its database, any other name could stand for it too.
 */
export function suspectsOf(own: TenantUrl, seen: DatabaseIdentity, { index, catalog }: Neighbours) {
  const { record } = own
  const target = parseConnectionString(own.url)
  const route = routeKey(target)
  function* names(): Generator<string> {
    yield target.database
    if (seen.name === target.database) return
    yield seen.name
    yield* index.byDatabaseName.names()
  }
  function* candidates(): Generator<TenantUrl> {
    for (const name of names()) yield* index.byDatabaseName.possibleConflicts(record, route, name)
  }

  const byRoute = new Map<string, Suspect>()
  if (catalog !== undefined && seen.holdsCatalog && record.isolation === 'database') {
    const suspect = { record, url: catalog, route: routeOf(catalog), title: 'the catalog', mustAnswer: true }
    byRoute.set(suspect.route, suspect)
  }
  let looked = 0
  for (const candidate of candidates()) {
    if (++looked > MOST_CANDIDATES) break
    const suspect = toSuspect(own, candidate)
    // The store has already kept clashing tenants off one route, so this one is an outdated record.
    if (suspect.route !== route && !byRoute.get(suspect.route)?.mustAnswer) byRoute.set(suspect.route, suspect)
  }
  const suspects = [...byRoute.values()].sort((a, b) => Number(b.mustAnswer) - Number(a.mustAnswer))
  return {
    suspects: suspects.slice(0, MOST_SUSPECTS),
    isComplete: suspects.length <= MOST_SUSPECTS && looked <= MOST_CANDIDATES,
  }
}

/**
 * The central database, if it could be the one that `own` leads to. `realName` is what its server calls it, which a
 * pooler may hide: until that is known, it could be any database.
 */
export function centralSuspect(
  own: TenantUrl,
  seen: DatabaseIdentity,
  central: TenantRecord,
  realName: string | undefined,
): Suspect | undefined {
  const url = central.connectionString
  if (realName !== undefined && realName !== seen.name) return undefined
  return { ...toSuspect(own, { record: central, url }), title: CENTRAL_DATABASE }
}

export function toSuspect(own: TenantUrl, { record, url }: TenantUrl): Suspect {
  const [ours, theirs] = [parseConnectionString(own.url), parseConnectionString(url)]
  const differsInUser = ours.server === theirs.server && ours.database === theirs.database
  const mustAnswer = differsInUser && record.status === 'active'
  return { record, url, route: routeKey(theirs), title: `tenant "${record.id}"`, mustAnswer }
}
