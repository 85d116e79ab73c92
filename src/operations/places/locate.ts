import { inParallel } from '../../async.js'
import type { TenantUrl } from '../../config/conflicts/database-names.js'
import { databasePartsOf } from '../../config/conflicts/database-parts.js'
import { ResourceHolders } from '../../config/conflicts/resource-holders.js'
import { routeOf, showRoute } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import { MOST_SUSPECTS } from '../../database/isolation/suspects.js'
import type { AdminSessions } from '../../postgres/admin-session.js'
import { type DatabaseIdentity, identify } from '../../postgres/database-identity.js'
import { ownerUrl } from '../../postgres/places.js'
import { isMissingDatabase } from '../../postgres/sqlstates.js'
import { groupBy } from '../operation.js'
import { listedCheck } from './maintenance-database.js'
import { type MigrationTarget, targetsOf } from './migration-target.js'

export interface Located {
  targets: MigrationTarget[]
  /** What the servers said, by route. */
  identities: ReadonlyMap<string, DatabaseIdentity>
  /** The routes that were found to lead to no database. */
  missing: ReadonlySet<string>
}

export interface LocateOptions {
  concurrency?: number
  /** Whether a database may be missing, and must then not be connected to. */
  listsFirst?: boolean
  /** Whether to ask as well the tenants that might share data with the chosen ones. */
  withSuspects?: boolean
}

const nameOf = ({ connectionString }: TenantRecord) => parseConnectionString(connectionString).database
const hasOneRoute = (record: TenantRecord) => routeOf(ownerUrl(record)) === routeOf(record.connectionString)

/**
 * The targets of `chosen`, by the servers' own word on which URLs are one database and which role each logs in as. It
 * connects once for each route, and not at all for a `database` tenant with one URL and no namesake.
 */
export async function locate(
  sessions: AdminSessions,
  chosen: readonly TenantRecord[],
  all: readonly TenantRecord[],
  { concurrency = 4, listsFirst = false, withSuspects = false }: LocateOptions = {},
): Promise<Located> {
  const identities = new Map<string, DatabaseIdentity>()
  const missing = new Set<string>()
  const asked = new Set<string>()
  const checkListed = listedCheck(sessions)
  async function ask(records: readonly TenantRecord[]): Promise<void> {
    const urls = records.flatMap((record): TenantUrl[] =>
      [ownerUrl(record), record.connectionString].map((url) => ({ record, url })),
    )
    const routes = [...groupBy(urls, ({ url }) => routeOf(url))].filter(([route]) => !asked.has(route))
    await inParallel(routes, concurrency, async ([route, [{ record, url }]]) => {
      asked.add(route)
      try {
        if (listsFirst) await checkListed(record)
        identities.set(route, await identify(sessions, { record, url }))
      } catch (error) {
        // Reading its state meets any other failure again, and reports it for its target.
        if (isMissingDatabase(error)) missing.add(route)
      }
    })
  }

  const byName = groupBy(all, nameOf)
  const hasNamesake = (record: TenantRecord) => withSuspects && (byName.get(nameOf(record))?.length ?? 0) > 1
  const unsure = chosen.filter(
    (record) => record.isolation !== 'database' || !hasOneRoute(record) || hasNamesake(record),
  )
  await ask(unsure)

  const namesOf = (record: TenantRecord) => [
    nameOf(record),
    identities.get(routeOf(record.connectionString))?.name ?? [],
  ]
  const namesakesOf = (records: readonly TenantRecord[]) =>
    [...new Set(records.flatMap(namesOf).flat())].flatMap((name) => byName.get(name) ?? [])
  const sharers = unsure.filter(({ isolation }) => isolation !== 'database')
  await ask(namesakesOf(sharers).filter(({ isolation }) => isolation === 'row'))
  if (withSuspects) {
    // Migrating one tenant must not wake thousands of servers whose databases all have one name.
    const unasked = groupBy(namesakesOf(unsure), ({ connectionString }) => routeOf(connectionString))
    for (const route of asked) unasked.delete(route)
    await ask([...unasked.values()].slice(0, MOST_SUSPECTS).map(([record]) => record))
  }
  return { targets: targetsOf(chosen, all, identities), identities, missing }
}

/** Tenants that would share data, although the store could not tell from their URLs. */
interface SharedData {
  tenants: string[]
  problem: string
}

export const SHARED_DATA_FIX =
  'Give each tenant a database, a schema or a tenantValue of its own. Until then, their statements are refused.'

/** One entry for each database, by the servers' word, in which some of `urls` would share data. */
export function findSharedData(
  urls: readonly TenantUrl[],
  identities: ReadonlyMap<string, DatabaseIdentity>,
): SharedData[] {
  const byDatabase = groupBy(urls, ({ url }) => identities.get(routeOf(url))?.database ?? '')
  byDatabase.delete('')
  return [...byDatabase.values()].flatMap((group) => {
    const holders = new ResourceHolders()
    for (const { record } of group)
      for (const { part, group } of databasePartsOf(record)) holders.add(record.id, part, group)
    const clashing = group.filter(({ record }) =>
      databasePartsOf(record).some(({ part, group }) => {
        for (const id of holders.clashingWith(part, group)) if (id !== record.id) return true
        return false
      }),
    )
    if (clashing.length === 0) return []
    const names = [...new Set(clashing.map(({ url }) => showRoute(url)))]
    return {
      tenants: [...new Set(clashing.map(({ record }) => record.id))],
      problem: `${names.slice(0, 5).join(' and ')} are one database, so these tenants would share their data.`,
    }
  })
}
