import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import type { DatabaseIdentity } from '../../postgres/database-identity.js'
import { databaseOf, ownerUrl } from '../../postgres/places.js'
import { groupBy } from '../operation.js'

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
 * The targets of `chosen`. `all` are the deployment's tenants, some of which may share those targets. `identities` are
 * the servers' answers by route, as `locate` collects them. Without an answer, no two routes count as one database.
 */
export function targetsOf(
  chosen: readonly TenantRecord[],
  all: readonly TenantRecord[],
  identities: ReadonlyMap<string, DatabaseIdentity> = new Map(),
): MigrationTarget[] {
  const identityOf = (record: TenantRecord) =>
    identities.get(routeOf(record.connectionString)) ?? identities.get(routeOf(ownerUrl(record)))
  const keyOf = (record: TenantRecord) => identityOf(record)?.database ?? routeOf(ownerUrl(record))
  const rows = all.filter(({ isolation }) => isolation === 'row')
  const rowTenants = groupBy(rows, keyOf)
  // Forcing row security where no row tenant lives does less harm than not forcing it where one does.
  const mayHaveRows = new Set(rows.filter((record) => !identityOf(record)).map(databaseOf))
  const targetOf = (record: TenantRecord, records: readonly TenantRecord[], besideRows: boolean) => ({
    record,
    records,
    roles: rolesOf(record, records, identities),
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
  identities: ReadonlyMap<string, DatabaseIdentity>,
) {
  const ownerUser = parseConnectionString(ownerUrl(owner)).user
  const ownerRole = identities.get(routeOf(ownerUrl(owner)))?.role ?? ownerUser
  // A role that a migration has yet to create can't be asked. A pooler takes off its name what it took off the owner's.
  const suffix = ownerUser.startsWith(ownerRole) ? ownerUser.slice(ownerRole.length) : ''
  const roleOf = (url: string) => {
    const { user } = parseConnectionString(url)
    return (
      identities.get(routeOf(url))?.role ?? (user.endsWith(suffix) ? user.slice(0, user.length - suffix.length) : user)
    )
  }
  const urls = new Set(records.map(({ connectionString }) => connectionString))
  return [...new Set([...urls].map(roleOf))].filter((role) => role !== ownerRole)
}
