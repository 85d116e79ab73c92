import { inParallel } from '../../async.js'
import type { TenantUrl } from '../../config/conflicts/database-names.js'
import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import { MOST_RIVALS } from '../../database/isolation/rivals.js'
import type { Databases } from '../../database/types.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { isMissingDatabase } from '../../postgres/sqlstates.js'
import { identify } from './identity.js'
import { listedCheck } from './maintenance-database.js'
import { groupBy, type MigrationTarget, ownerUrl, targetsOf } from './migration-target.js'

export interface Located {
  targets: MigrationTarget[]
  /** What the servers said, by route. */
  sightings: ReadonlyMap<string, DatabaseIdentity>
  /** The routes that were found to lead to no database. */
  missing: ReadonlySet<string>
}

export interface LocateOptions {
  concurrency?: number
  /** Whether a database may be missing, and must then not be connected to. */
  listsFirst?: boolean
  /** Whether to ask as well the tenants that might share data with the chosen ones. */
  withRivals?: boolean
}

const nameOf = ({ connectionString }: TenantRecord) => parseConnectionString(connectionString).database
const hasOneRoute = (record: TenantRecord) => routeOf(ownerUrl(record)) === routeOf(record.connectionString)

/**
 * The targets of `chosen`, by the servers' own word on which URLs are one database and which role each logs in as. It
 * connects once for each route, and not at all for a `database` tenant with one URL and no namesake.
 */
export async function locate(
  databases: Databases,
  chosen: readonly TenantRecord[],
  all: readonly TenantRecord[],
  { concurrency = 4, listsFirst = false, withRivals = false }: LocateOptions = {},
): Promise<Located> {
  const sightings = new Map<string, DatabaseIdentity>()
  const missing = new Set<string>()
  const asked = new Set<string>()
  const checkListed = listedCheck(databases)
  async function ask(records: readonly TenantRecord[]): Promise<void> {
    const urls = records.flatMap((record): TenantUrl[] =>
      [ownerUrl(record), record.connectionString].map((url) => ({ record, url })),
    )
    const routes = [...groupBy(urls, ({ url }) => routeOf(url))].filter(([route]) => !asked.has(route))
    await inParallel(routes, concurrency, async ([route, [{ record, url }]]) => {
      asked.add(route)
      try {
        if (listsFirst) await checkListed(record)
        sightings.set(route, await identify(databases, record, url))
      } catch (error) {
        // The survey meets any other failure again, and reports it for its target.
        if (isMissingDatabase(error)) missing.add(route)
      }
    })
  }

  const byName = groupBy(all, nameOf)
  const hasNamesake = (record: TenantRecord) => withRivals && (byName.get(nameOf(record))?.length ?? 0) > 1
  const unsure = chosen.filter(
    (record) => record.isolation !== 'database' || !hasOneRoute(record) || hasNamesake(record),
  )
  await ask(unsure)

  const namesOf = (record: TenantRecord) => [
    nameOf(record),
    sightings.get(routeOf(record.connectionString))?.name ?? [],
  ]
  const namesakesOf = (records: readonly TenantRecord[]) =>
    [...new Set(records.flatMap(namesOf).flat())].flatMap((name) => byName.get(name) ?? [])
  const sharers = unsure.filter(({ isolation }) => isolation !== 'database')
  await ask(namesakesOf(sharers).filter(({ isolation }) => isolation === 'row'))
  if (withRivals) {
    // Migrating one tenant must not wake thousands of servers whose databases all have one name.
    const unasked = groupBy(namesakesOf(unsure), ({ connectionString }) => routeOf(connectionString))
    for (const route of asked) unasked.delete(route)
    await ask([...unasked.values()].slice(0, MOST_RIVALS).map(([record]) => record))
  }
  return { targets: targetsOf(chosen, all, sightings), sightings, missing }
}
