import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import { quote } from '../../errors.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'

/** What one ledger describes: a tenant's database, a tenant's schema, or a database that `row` tenants share. */
export interface MigrationTarget {
  /** The tenant whose connection strings and keys are used. */
  record: TenantRecord
  /** Every tenant that lives there. */
  records: readonly TenantRecord[]
  /** The roles that those tenants log in as, by the server's word, without the role that migrates. */
  roles: readonly string[]
  /** Whether `row` tenants use the same database, and so could read any table whose row security is not forced. */
  besideRows: boolean
}

/**
 * The targets of `chosen`. `all` are the deployment's tenants, some of which may share those targets. `sightings` are
 * the servers' answers by route, as `locate` collects them. Without an answer, no two routes count as one database.
 */
export function targetsOf(
  chosen: readonly TenantRecord[],
  all: readonly TenantRecord[],
  sightings: ReadonlyMap<string, DatabaseIdentity> = new Map(),
): MigrationTarget[] {
  const sightingOf = (record: TenantRecord) =>
    sightings.get(routeOf(record.connectionString)) ?? sightings.get(routeOf(ownerUrl(record)))
  const keyOf = (record: TenantRecord) => sightingOf(record)?.database ?? routeOf(ownerUrl(record))
  const rows = all.filter(({ isolation }) => isolation === 'row')
  const rowTenants = groupBy(rows, keyOf)
  // Forcing row security where no row tenant lives does less harm than not forcing it where one does.
  const mayHaveRows = new Set(rows.filter((record) => !sightingOf(record)).map(databaseOf))
  const targetOf = (record: TenantRecord, records: readonly TenantRecord[], besideRows: boolean) => ({
    record,
    records,
    roles: rolesOf(record, records, sightings),
    besideRows,
  })

  const seen = new Set<string>()
  return chosen.flatMap((record) => {
    const key = keyOf(record)
    const records = rowTenants.get(key)
    if (record.isolation !== 'row') {
      return targetOf(record, [record], records !== undefined || mayHaveRows.has(databaseOf(record)))
    }
    if (seen.has(key)) return []
    seen.add(key)
    const withAdmin = records?.find(({ adminConnectionString }) => adminConnectionString !== undefined)
    return targetOf(withAdmin ?? record, records ?? [record], true)
  })
}

function rolesOf(
  owner: TenantRecord,
  records: readonly TenantRecord[],
  sightings: ReadonlyMap<string, DatabaseIdentity>,
) {
  const ownerUser = parseConnectionString(ownerUrl(owner)).user
  const ownerRole = sightings.get(routeOf(ownerUrl(owner)))?.role ?? ownerUser
  // A role that a migration has yet to create can't be asked. A pooler takes off its name what it took off the owner's.
  const suffix = ownerUser.startsWith(ownerRole) ? ownerUser.slice(ownerRole.length) : ''
  const roleOf = (url: string) => {
    const { user } = parseConnectionString(url)
    return (
      sightings.get(routeOf(url))?.role ?? (user.endsWith(suffix) ? user.slice(0, user.length - suffix.length) : user)
    )
  }
  const urls = new Set(records.map(({ connectionString }) => connectionString))
  return [...new Set([...urls].map(roleOf))].filter((role) => role !== ownerRole)
}

/** `host:port/database`. */
export function databaseOf({ connectionString }: TenantRecord): string {
  const { server, database } = parseConnectionString(connectionString)
  return `${server}/${database}`
}

/** The tenant's database or schema, for a message. */
export function placeOf(record: TenantRecord): string {
  const database = `database ${quote(databaseOf(record), 330)}`
  return record.schemaName === undefined ? database : `schema ${quote(record.schemaName)} in ${database}`
}

/** `host:port`. */
export const serverOf = (url: string) => parseConnectionString(url).server

/** The URL for DDL. */
export const ownerUrl = (record: TenantRecord) => record.adminConnectionString ?? record.connectionString

export function withDatabase(url: string, database: string): string {
  return url.replace(/^([^/]*\/\/[^/]*\/)[^?]*/, (_, server: string) => server + encodeURIComponent(database))
}

export function groupBy<T>(items: Iterable<T>, keyOf: (item: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>()
  for (const item of items) {
    const key = keyOf(item)
    const group = groups.get(key)
    if (group) group.push(item)
    else groups.set(key, [item])
  }
  return groups
}
