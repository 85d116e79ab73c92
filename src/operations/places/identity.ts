import type { Sql } from 'postgres'
import { servedUrls } from '../../config/conflicts/database-names.js'
import { wouldShareData } from '../../config/conflicts/database-parts.js'
import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import type { Databases } from '../../database/types.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import { type DatabaseIdentity, isSameDatabase, sight } from '../../postgres/database-identity.js'
import { selectOn } from '../../postgres/select.js'
import { explain, hasCode, INSUFFICIENT_PRIVILEGE, isMissingDatabase } from '../../postgres/sqlstates.js'
import { ownerUrl, placeOf, serverOf } from './migration-target.js'

export const identityOf = (sql: Sql) => sight(selectOn(sql))

export const identify = (databases: Databases, record: TenantRecord, url: string) =>
  databases.withConnection(record, url, identityOf)

/** The server, or a pooler, answered and turned the user away. */
const isRefusedLogin = (error: unknown) =>
  !isMissingDatabase(error) && hasCode(error, '28P01', '28000', '08P01', INSUFFICIENT_PRIVILEGE)

/**
 * An admin URL inherited from `defaults` may lead to a database of the same name on another server, by its host or by
 * its user. `known` are answers that were had a moment ago, by route.
 */
export async function checkAdminLeadsHome(
  databases: Databases,
  record: TenantRecord,
  known?: ReadonlyMap<string, DatabaseIdentity>,
): Promise<void> {
  const [admin, own] = [ownerUrl(record), record.connectionString]
  if (routeOf(admin) === routeOf(own)) return
  const seen = known?.get(routeOf(admin))
  if (seen && seen.database === known?.get(routeOf(own))?.database) return

  const first = await identify(databases, record, admin)
  const second = await identify(databases, record, own).catch((error: unknown) => {
    // The application's role may be one that a migration is about to create or let in.
    if (serverOf(admin) === serverOf(own) && isRefusedLogin(error)) return first
    throw error
  })
  if (first.database === second.database) return
  throw new ProvisioningFailed(
    `The adminConnectionString of tenant "${record.id}" leads to another server than its connectionString does. Give the tenant an adminConnectionString for its own server.`,
  )
}

/** Those of a tenant's URLs that must not lead to the database of `record`. */
export type UrlsOf = (other: TenantRecord) => readonly string[]

/** A further database on another host, such as a replica, is left to the check before a tenant is served. */
export function clashingUrls(record: TenantRecord): UrlsOf {
  const server = serverOf(record.connectionString)
  return (other) =>
    wouldShareData(record, other) ? servedUrls(other).filter((url, i) => i === 0 || serverOf(url) === server) : []
}

/** Refuses if another tenant's URL leads to the database of `record`, under any host name or user. */
export async function checkNotShared(
  databases: Databases,
  record: TenantRecord,
  all: readonly TenantRecord[],
  urlsOf = clashingUrls(record),
): Promise<void> {
  const { database } = parseConnectionString(record.connectionString)
  const ownRoute = routeOf(record.connectionString)
  const refusal = (other: TenantRecord) =>
    new ProvisioningFailed(`Tenant "${other.id}" uses ${placeOf(record)} too. Move or remove that tenant first.`)
  const asked = new Set<string>()
  let ours: DatabaseIdentity | undefined
  for (const other of all) {
    for (const url of other.id === record.id ? [] : urlsOf(other)) {
      ours ??= await identify(databases, record, ownerUrl(record))
      const name = parseConnectionString(url).database
      if ((name !== database && name !== ours.name) || asked.has(routeOf(url))) continue
      if (routeOf(url) === ownRoute) throw refusal(other)
      asked.add(routeOf(url))
      const theirs = await identify(databases, other, url).catch((error: unknown) => {
        if (isMissingDatabase(error)) return undefined
        throw new ProvisioningFailed(
          `Tenant "${other.id}" has a database named ${quote(name)} too, and it can't be reached to tell whether it is the same one: ${explain(error)}`,
        )
      })
      if (theirs && (await isOurs(databases, record, ours, theirs))) throw refusal(other)
    }
  }
}

/** Refuses a tenant that would have the catalog's database for its own. */
export async function checkNotCatalog(databases: Databases, record: TenantRecord, catalog: string | undefined) {
  if (catalog === undefined || record.isolation !== 'database') return
  const ours = await identify(databases, record, ownerUrl(record))
  if (!ours.holdsCatalog || !(await isOurs(databases, record, ours, await identify(databases, record, catalog)))) return
  throw new ProvisioningFailed(
    `The ${placeOf(record)} is the catalog's. Under "database" isolation a tenant needs a database of its own.`,
  )
}

/** After a restart between the two answers, one database would look like two, so ours is asked again. */
async function isOurs(
  databases: Databases,
  record: TenantRecord,
  ours: DatabaseIdentity,
  theirs: DatabaseIdentity,
): Promise<boolean> {
  return (
    isSameDatabase(ours, theirs) ?? (await identify(databases, record, ownerUrl(record))).database === theirs.database
  )
}
