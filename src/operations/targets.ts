import { parseConnectionString } from '../config/connection-string.js'
import type { TenantRecord } from '../config/types.js'
import { quote } from '../errors.js'

/** What one ledger describes: a tenant's database, a tenant's schema, or a database that `row` tenants share. */
export interface Target {
  /** The tenant whose connection strings and keys are used. */
  record: TenantRecord
  /** Every tenant that lives there. */
  records: readonly TenantRecord[]
  /** The roles that those tenants log in as, by the server's word, without the role that migrates. */
  roles: readonly string[]
  /** Whether `row` tenants use the same database, and so could read any table whose row security is not forced. */
  besideRows: boolean
}

/** The targets of `chosen`. `all` are the deployment's tenants, some of which may share those targets. */
export function targetsOf(chosen: readonly TenantRecord[], all: readonly TenantRecord[]): Target[] {
  const rowTenants = groupBy(
    all.filter(({ isolation }) => isolation === 'row'),
    databaseOf,
  )
  const seen = new Set<string>()
  return chosen.flatMap((record) => {
    const database = databaseOf(record)
    const records = rowTenants.get(database)
    if (record.isolation !== 'row')
      return { record, records: [record], roles: rolesOf(record, [record]), besideRows: records !== undefined }
    if (seen.has(database)) return []
    seen.add(database)
    const withAdmin = records?.find(({ adminConnectionString }) => adminConnectionString !== undefined)
    return {
      record: withAdmin ?? record,
      records: records ?? [record],
      roles: rolesOf(withAdmin ?? record, records ?? [record]),
      besideRows: true,
    }
  })
}

function rolesOf(owner: TenantRecord, records: readonly TenantRecord[]): string[] {
  const roles = new Set(records.map(({ connectionString }) => parseConnectionString(connectionString).user))
  roles.delete(parseConnectionString(ownerUrl(owner)).user)
  return [...roles]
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
