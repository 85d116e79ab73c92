import type { TenantUrl } from '../../config/conflicts/database-names.js'
import { databasePartsOf } from '../../config/conflicts/database-parts.js'
import { ResourceHolders } from '../../config/conflicts/resource-holders.js'
import { routeOf, showRoute } from '../../config/conflicts/resources.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { groupBy } from './migration-target.js'

/** Tenants that would share data, although the store could not tell from their URLs. */
export interface SharedData {
  tenants: string[]
  problem: string
}

export const SHARED_DATA_FIX =
  'Give each tenant a database, a schema or a tenantValue of its own. Until then, their statements are refused.'

/** One entry for each database, by the servers' word, in which some of `urls` would share data. */
export function findSharedData(
  urls: readonly TenantUrl[],
  sightings: ReadonlyMap<string, DatabaseIdentity>,
): SharedData[] {
  const byDatabase = groupBy(urls, ({ url }) => sightings.get(routeOf(url))?.database ?? '')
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
