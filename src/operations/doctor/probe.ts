import type { Sql } from 'postgres'
import { parseConnectionString } from '../../config/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import { checkIsolation } from '../../database/isolation-checks.js'
import type { Databases } from '../../database/types.js'
import { quote } from '../../errors.js'
import { explain, hasCode, isMissingDatabase } from '../failures.js'
import { identityOf } from '../identity.js'
import { IS_BOUND, IS_TENANT_SCHEMA } from '../row-security.js'
import { groupBy } from '../targets.js'
import { type Finding, idsOf } from './finding.js'

/** One of a tenant's connection strings. */
export interface Use {
  record: TenantRecord
  key: string
  url: string
}

/** What one connection string led to. */
export interface Probe {
  uses: readonly [Use, ...Use[]]
  findings: Finding[]
  reached?: { server: string; database: string; slots: number }
}

export function usesOf(record: TenantRecord): Use[] {
  const { connectionString, adminConnectionString, databases } = record
  const further = Object.entries(databases).map(([name, url]) => [`databases.${name}`, url] as const)
  return [...Object.entries({ connectionString, adminConnectionString }), ...further].flatMap(([key, url]) =>
    url === undefined ? [] : { record, key, url },
  )
}

/** Connects once for all the `uses` of a connection string. */
export async function probe(databases: Databases, uses: Probe['uses']): Promise<Probe> {
  const [{ record, url }] = uses
  const served = uses.filter(({ key }) => key !== 'adminConnectionString').map((use) => use.record)
  try {
    return await databases.withConnection(record, url, async (sql) => {
      const [limit] = await sql<{ slots: number }[]>`
        select sum(case name when 'max_connections' then setting::int else -setting::int end)::int as slots
        from pg_settings where name in ('max_connections', 'superuser_reserved_connections', 'reserved_connections')`
      const reached = { ...(await identityOf(sql)), slots: limit?.slots ?? 0 }
      return { uses, reached, findings: [...(await isolation(sql, served)), ...(await truncate(sql, served))] }
    })
  } catch (error) {
    const { server, database, user } = parseConnectionString(url)
    const problem = `Can't use ${quote(`${server}/${database}`, 330)} as ${quote(user)} (${uses[0].key}): ${explain(error)}`
    const tenants = idsOf(uses.map((use) => use.record))
    return { uses, findings: [{ severity: 'error', check: 'connection', tenants, problem, fix: connectionFix(error) }] }
  }
}

function connectionFix(error: unknown): string {
  if (isMissingDatabase(error)) return 'Correct its name, or run: tenantry migrate --create-databases'
  if (hasCode(error, '28P01', '28000')) return "Correct the user or the password, or the server's pg_hba.conf."
  if (hasCode(error, '42501')) return 'Grant the role CONNECT on the database.'
  if (hasCode(error, '53300')) return 'Lower pool.maxConnections, or raise the limit of the server or the role.'
  return 'Check the host, the port and sslmode, and that the server is up.'
}

async function isolation(sql: Sql, records: readonly TenantRecord[]): Promise<Finding[]> {
  const alike = groupBy(records, (record) =>
    JSON.stringify([record.isolation, record.schemaName, record.sharedSchemas, record.sharedTables]),
  )
  const findings: Finding[] = []
  for (const group of alike.values()) {
    for (const { problem, fix } of await checkIsolation(sql, group[0])) {
      findings.push({ severity: 'error', check: 'isolation', tenants: idsOf(group), problem, fix })
    }
  }
  return findings
}

async function truncate(sql: Sql, records: readonly TenantRecord[]): Promise<Finding[]> {
  const tenants = idsOf(records.filter((record) => record.isolation === 'row'))
  if (tenants.length === 0) return []
  const rows = await sql.unsafe<{ tables: string; roles: string; owns: boolean }[]>(`
    select string_agg(distinct format('%I.%I', n.nspname, c.relname), ', ') as tables,
      string_agg(distinct case acl.grantee when 0 then 'PUBLIC' else acl.grantee::regrole::text end, ', ') as roles,
      pg_has_role(c.relowner, 'usage') as owns
    from pg_class c join pg_namespace n on n.oid = c.relnamespace,
      aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) as acl
    where acl.privilege_type = 'TRUNCATE' and case acl.grantee when 0 then true else pg_has_role(acl.grantee, 'usage') end
      and ${IS_BOUND} and not ${IS_TENANT_SCHEMA}
    group by owns`)
  return rows.map(({ tables, roles, owns }) => ({
    severity: 'warning',
    check: 'truncate',
    tenants,
    problem: `The role may TRUNCATE ${tables}, which ignores row security and erases every tenant's rows.`,
    fix: `REVOKE TRUNCATE ON ${tables} FROM ${roles};${owns ? ' -- Safer still: serve as a role that owns no table, with the owner in adminConnectionString.' : ''}`,
  }))
}
