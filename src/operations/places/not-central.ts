import { inParallel } from '../../async.js'
import { servedUrls, type TenantUrl } from '../../config/conflicts/database-names.js'
import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import { type DatabaseIdentity, isSameDatabase } from '../../postgres/database-identity.js'
import { explain, isMissingDatabase } from '../../postgres/sqlstates.js'
import { concurrencyWithin } from '../parallel.js'
import type { Wiring } from '../types.js'
import { identify } from './identity.js'
import { groupBy, ownerUrl, placeOf } from './migration-target.js'

const nameOf = (url: string) => parseConnectionString(url).database

/** Refuses a tenant whose place is in the central database, by the servers' word. A missing database is no one's. */
export async function checkNotCentral(wiring: Wiring, record: TenantRecord): Promise<void> {
  const central = wiring.directory.deployment.central?.record
  if (central === undefined) return
  const ours = await sightingOf(wiring, record, ownerUrl(record))
  if (ours === undefined) return
  const theirs = await sightingOf(wiring, central, ownerUrl(central)).catch((error: unknown) => {
    if (![ours.name, nameOf(record.connectionString)].includes(nameOf(central.connectionString))) return undefined
    throw new ProvisioningFailed(
      `The central database is named ${quote(ours.name)} too, and it can't be reached to tell whether it is the same one: ${explain(error)}`,
    )
  })
  if (theirs === undefined || !(await isSame(wiring, { record, url: ownerUrl(record) }, ours, theirs))) return
  throw new ProvisioningFailed(`The ${placeOf(record)} belongs to the central database, where no tenant may live.`)
}

/** The ids of those `records` that are served from the central database. It asks only those with its name. */
export async function tenantsInCentral(wiring: Wiring, records: readonly TenantRecord[]): Promise<string[]> {
  const { central, pool } = wiring.directory.deployment
  if (central === undefined) return []
  // Whoever can't be reached is reported by the caller's own work on that database.
  const ask = ({ record, url }: TenantUrl) => sightingOf(wiring, record, url).catch(() => undefined)
  const own = { record: central.record, url: ownerUrl(central.record) }
  const ours = await ask(own)
  if (ours === undefined) return []

  const suspects = records
    .flatMap((record) => servedUrls(record).map((url) => ({ record, url })))
    .filter(({ url }) => nameOf(url) === ours.name || nameOf(url) === nameOf(own.url))
  const ids = new Set<string>()
  await inParallel(groupBy(suspects, ({ url }) => routeOf(url)).values(), concurrencyWithin(pool), async (alike) => {
    const theirs = await ask(alike[0])
    if (theirs && (await isSame(wiring, own, ours, theirs))) for (const { record } of alike) ids.add(record.id)
  })
  return [...ids].sort()
}

function sightingOf({ databases }: Wiring, record: TenantRecord, url: string): Promise<DatabaseIdentity | undefined> {
  return identify(databases, record, url).catch((error: unknown) => {
    if (isMissingDatabase(error)) return undefined
    throw error
  })
}

/** After a restart between the two answers, one database would look like two, so the first is asked again. */
async function isSame(
  wiring: Wiring,
  first: TenantUrl,
  earlier: DatabaseIdentity,
  later: DatabaseIdentity,
): Promise<boolean> {
  return (
    isSameDatabase(earlier, later) ?? (await sightingOf(wiring, first.record, first.url))?.database === later.database
  )
}
