import { parseConnectionString } from '../config/connection-string.js'
import type { TenantRecord } from '../config/types.js'
import type { Databases } from '../database/types.js'
import { ProvisioningFailed, quote } from '../errors.js'
import type { Queries } from './connection.js'
import { explain, isMissingDatabase } from './failures.js'
import { ownerUrl, placeOf } from './targets.js'

/**
 * The same text for one database however it is reached, until its server restarts. The system identifier would last
 * longer, but a restored copy shares it, and hosted servers may not let it be read.
 */
export async function identityOf(sql: Queries): Promise<{ server: string; database: string }> {
  const [row] = await sql<{ started: string; name: string }[]>`
    select extract(epoch from pg_postmaster_start_time())::text as started, current_database()::text as name`
  return { server: `${row?.started}`, database: `${row?.started}/${row?.name}` }
}

const identify = async (databases: Databases, record: TenantRecord, url: string) =>
  (await databases.withConnection(record, url, identityOf)).database

/** An admin URL inherited from `defaults` may lead to a database of the same name on another server. */
export async function checkAdminLeadsHome(databases: Databases, record: TenantRecord): Promise<void> {
  const admin = ownerUrl(record)
  if (parseConnectionString(admin).server === parseConnectionString(record.connectionString).server) return
  const [one, other] = [admin, record.connectionString]
  if ((await identify(databases, record, one)) === (await identify(databases, record, other))) return
  throw new ProvisioningFailed(
    `The adminConnectionString of tenant "${record.id}" leads to another server than its connectionString. Give it one for its own server.`,
  )
}

/** Whether two tenants would share data if they were in one database. */
export function clash(one: TenantRecord, other: TenantRecord): boolean {
  if (one.isolation === 'database' || other.isolation === 'database') return true
  const schemaOf = ({ schemaName }: TenantRecord) => schemaName ?? 'public'
  return (one.isolation === 'schema' || other.isolation === 'schema') && schemaOf(one) === schemaOf(other)
}

/**
 * Refuses if another tenant's URL leads to the database of `record`, under any host name. `urlsOf` gives those of a
 * tenant's URLs that would matter.
 */
export async function checkNotShared(
  databases: Databases,
  record: TenantRecord,
  all: readonly TenantRecord[],
  urlsOf = (other: TenantRecord) => (clash(record, other) ? [other.connectionString] : []),
): Promise<void> {
  const { server, database } = parseConnectionString(record.connectionString)
  const refusal = (other: TenantRecord) =>
    new ProvisioningFailed(`Tenant "${other.id}" uses ${placeOf(record)} too. Move or remove that tenant first.`)
  const asked = new Set<string>()
  for (const other of all.filter(({ id }) => id !== record.id)) {
    for (const url of urlsOf(other)) {
      const theirs = parseConnectionString(url)
      if (theirs.database !== database || asked.has(theirs.server)) continue
      if (theirs.server === server) throw refusal(other)
      asked.add(theirs.server)
      // Ours is read on both sides of theirs, so that a restart in between can't make one database look like two.
      const before = await identify(databases, record, ownerUrl(record))
      const found = await identify(databases, other, url).catch((error: unknown) => {
        if (isMissingDatabase(error)) return undefined
        throw new ProvisioningFailed(
          `Tenant "${other.id}" has a database named ${quote(database)} too, and it can't be reached to tell whether it is the same one: ${explain(error)}`,
        )
      })
      if (found === before || found === (await identify(databases, record, ownerUrl(record)))) throw refusal(other)
    }
  }
}
