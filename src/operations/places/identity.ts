import { inParallel } from '../../async.js'
import { servedUrls } from '../../config/conflicts/database-names.js'
import { wouldShareData } from '../../config/conflicts/database-parts.js'
import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import type { AdminSessions } from '../../postgres/admin-session.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { identify, leadsToSameDatabase } from '../../postgres/database-identity.js'
import { ownerUrl, placeOf, serverOf } from '../../postgres/places.js'
import { explain, hasCode, INSUFFICIENT_PRIVILEGE, isMissingDatabase, unlessMissing } from '../../postgres/sqlstates.js'
import { concurrencyWithin, groupBy } from '../operation.js'
import type { Operation } from '../types.js'

/* The checks that ask the servers who else is in a tenant's database, since its URL may go by any name. */

const nameOf = (url: string) => parseConnectionString(url).database

/** The server, or a pooler, answered and turned the user away. */
export const isRefusedLogin = (error: unknown) =>
  !isMissingDatabase(error) && hasCode(error, '28P01', '28000', '08P01', INSUFFICIENT_PRIVILEGE)

/**
 * An admin URL inherited from `defaults` may lead to a database of the same name on another server, by its host or by
 * its user. `known` are answers that were had a moment ago, by route.
 */
export async function checkAdminLeadsHome(
  sessions: AdminSessions,
  record: TenantRecord,
  known?: ReadonlyMap<string, DatabaseIdentity>,
): Promise<void> {
  const [admin, url] = [ownerUrl(record), record.connectionString]
  if (routeOf(admin) === routeOf(url)) return
  const seen = known?.get(routeOf(admin))
  if (seen && seen.database === known?.get(routeOf(url))?.database) return

  const first = await identify(sessions, { record })
  const second = await identify(sessions, { record, url }).catch((error: unknown) => {
    // The application's role may be one that a migration is about to create or let in.
    if (serverOf(admin) === serverOf(url) && isRefusedLogin(error)) return first
    throw error
  })
  if (first.database === second.database) return
  throw new ProvisioningFailed(
    `The adminConnectionString of tenant "${record.id}" leads to another server than its connectionString does. Give the tenant an adminConnectionString for its own server.`,
  )
}

/** Those of a tenant's URLs that must not lead to the database of `record`. */
type UrlsOf = (other: TenantRecord) => readonly string[]

/** A further database on another host, such as a replica, is left to the check before a tenant is served. */
export function clashingUrls(record: TenantRecord): UrlsOf {
  const server = serverOf(record.connectionString)
  return (other) =>
    wouldShareData(record, other) ? servedUrls(other).filter((url, i) => i === 0 || serverOf(url) === server) : []
}

/**
 * Refuses if another tenant's URL leads to the database of `record`, under any host name or user. Only URLs with the
 * same database name are asked, so a pooler's alias of another name is left to `doctor`.
 */
export async function checkNotShared(
  sessions: AdminSessions,
  record: TenantRecord,
  all: readonly TenantRecord[],
  urlsOf = clashingUrls(record),
): Promise<void> {
  const asked = new Set<string>()
  let ours: DatabaseIdentity | undefined
  for (const other of all) {
    for (const url of other.id === record.id ? [] : urlsOf(other)) {
      ours ??= await identify(sessions, { record })
      if (![nameOf(record.connectionString), ours.name].includes(nameOf(url)) || asked.has(routeOf(url))) continue
      asked.add(routeOf(url))
      const isSame =
        routeOf(url) === routeOf(record.connectionString) ||
        (await leadsToSameDatabase(sessions, { record }, { record: other, url }, ours).catch((error: unknown) => {
          throw cannotTell(`Tenant "${other.id}" has a database named ${quote(nameOf(url))}`, error)
        }))
      if (!isSame) continue
      throw new ProvisioningFailed(
        `Tenant "${other.id}" uses ${placeOf(record)} too. Move or remove that tenant first.`,
      )
    }
  }
}

const cannotTell = (who: string, error: unknown) =>
  new ProvisioningFailed(`${who} too, and it can't be reached to tell whether it is the same one: ${explain(error)}`)

/** Refuses a tenant that would have the catalog's database for its own. */
export async function checkNotCatalog({ sessions, directory }: Operation, record: TenantRecord): Promise<void> {
  const url = directory.neighbours().catalog
  if (url === undefined || record.isolation !== 'database') return
  const ours = await identify(sessions, { record })
  if (!ours.holdsCatalog || !(await leadsToSameDatabase(sessions, { record }, { record, url }, ours))) return
  throw new ProvisioningFailed(
    `The ${placeOf(record)} is the catalog's. Under "database" isolation a tenant needs a database of its own.`,
  )
}

/** What its server calls a central database, which a pooler may hide. Once that is known, a sign-up need not ask it. */
const realNames = new WeakMap<TenantRecord, string>()

/** Refuses a tenant whose place is in the central database. */
export async function checkNotCentral({ sessions, directory }: Operation, record: TenantRecord): Promise<void> {
  const central = directory.deployment.central?.record
  const ours = central && (await unlessMissing(identify(sessions, { record })))
  if (!central || !ours || (realNames.get(central) ?? ours.name) !== ours.name) return
  try {
    const theirs = await identify(sessions, { record: central })
    realNames.set(central, theirs.name)
    if (!(await leadsToSameDatabase(sessions, { record: central }, { record }, theirs))) return
  } catch (error) {
    const isNamedAlike = [ours.name, nameOf(record.connectionString)].includes(nameOf(central.connectionString))
    if (isMissingDatabase(error) || !isNamedAlike) return
    throw cannotTell(`The central database is named ${quote(ours.name)}`, error)
  }
  throw new ProvisioningFailed(`The ${placeOf(record)} belongs to the central database, where no tenant may live.`)
}

/** The ids of those `records` that are served from the central database. It asks only those with its name. */
export async function tenantsInCentral({ sessions, directory }: Operation, records: readonly TenantRecord[]) {
  const { central, pool } = directory.deployment
  // Whoever can't be reached is reported by the caller's own work on that database.
  const ours = central && (await identify(sessions, central).catch(() => undefined))
  if (!central || !ours) return []
  const suspects = records
    .flatMap((record) => servedUrls(record).map((url) => ({ record, url })))
    .filter(({ url }) => [ours.name, nameOf(ownerUrl(central.record))].includes(nameOf(url)))
  const ids = new Set<string>()
  await inParallel(groupBy(suspects, ({ url }) => routeOf(url)).values(), concurrencyWithin(pool), async (alike) => {
    const isSame = await leadsToSameDatabase(sessions, central, alike[0], ours).catch(() => false)
    if (isSame) for (const { record } of alike) ids.add(record.id)
  })
  return [...ids].sort()
}
