import type { Sql } from 'postgres'
import type { TenantRecord } from '../../config/types.js'
import { missingTables } from '../../database/isolation/hazards/missing-tables.js'
import { storedCodeHazards, storedCodeKey } from '../../database/isolation/hazards/stored-code-hazards.js'
import { inspectIsolation, valueProblems } from '../../database/isolation/isolation-checks.js'
import { fixOf, type IsolationProblem, note } from '../../database/isolation/rows/row-fixes.js'
import type { DrizzleSchema } from '../../database/types.js'
import type { AdminSession, AdminSessions } from '../../postgres/admin-session.js'
import { IS_BOUND } from '../../postgres/policies.js'
import { appliesTo, IS_TENANT_SCHEMA, QUALIFIED, RELATIONS } from '../../postgres/predicates.js'
import { explain } from '../../postgres/sqlstates.js'
import { keyProblems } from '../migrations/row-keys.js'
import { groupBy } from '../operation.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { findMisspellings, unreadProblem } from '../provisioning/row-spelling.js'
import { type Finding, idsOf } from './finding.js'

const findingsOf = (
  severity: Finding['severity'],
  check: Finding['check'],
  records: readonly { id: string }[],
  problems: readonly IsolationProblem[],
) => problems.map(({ problem, fix }): Finding => ({ severity, check, tenants: idsOf(records), problem, fix }))

/** The checks `isolation`, `truncate` and `keys`, for the tenants that are served through this connection. */
export async function isolationFindings(
  { sql, select }: AdminSession,
  records: readonly TenantRecord[],
  schema?: DrizzleSchema,
): Promise<Finding[]> {
  const alike = groupBy(records, ({ isolation, schemaName, sharedSchemas, sharedTables, tenantColumn }) =>
    JSON.stringify([isolation, schemaName, sharedSchemas, sharedTables, tenantColumn]),
  )
  const findings: Finding[] = []
  for (const group of alike.values()) {
    const { problems, closed, valueTypes } = await inspectIsolation(select, group[0], schema)
    findings.push(...findingsOf('error', 'isolation', group, [...problems, ...closed]))
    findings.push(...findingsOf('warning', 'isolation', group, await missingTables(select, group[0], schema)))
    for (const record of group) {
      findings.push(...findingsOf('error', 'isolation', [record], valueProblems(record.tenantValue, valueTypes)))
    }
  }
  for (const group of groupBy(records, storedCodeKey).values()) {
    findings.push(...findingsOf('warning', 'isolation', group, await storedCodeHazards(select, group[0])))
  }

  const rowTenants = records.filter(({ isolation }) => isolation === 'row')
  if (rowTenants.length === 0) return findings
  return [
    ...findings,
    ...findingsOf('warning', 'truncate', rowTenants, await truncateProblems(sql)),
    ...findingsOf('warning', 'keys', rowTenants, await keyProblems(select, rowTenants)),
  ]
}

/** Rows that a `row` tenant does not see, because they spell its id in another case. */
export async function spellingFindings(
  sessions: AdminSessions,
  { record, records }: MigrationTarget,
): Promise<Finding[]> {
  if (record.isolation !== 'row') return []
  try {
    const { misspellings, unread } = await sessions.open({ record }, (session) =>
      findMisspellings(session, records, records),
    )
    return [
      ...misspellings.flatMap((found) => findingsOf('warning', 'isolation', [found], [found])),
      ...findingsOf('warning', 'isolation', records, unread.length > 0 ? [unreadProblem(unread)] : []),
    ]
  } catch (error) {
    const problem = `Could not look for rows that spell a tenant's id in another case: ${explain(error)}`
    const fix = 'Set "adminConnectionString" to the role that owns the tables.'
    return findingsOf('warning', 'isolation', records, [{ problem, fix }])
  }
}

async function truncateProblems(sql: Sql): Promise<IsolationProblem[]> {
  const rows = await sql.unsafe<{ tables: string; roles: string; owns: boolean }[]>(`
    select string_agg(distinct ${QUALIFIED}, ', ') as tables,
      string_agg(distinct case acl.grantee when 0 then 'PUBLIC' else acl.grantee::regrole::text end, ', ') as roles,
      pg_has_role(c.relowner, 'usage') as owns
    from ${RELATIONS},
      aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) as acl
    where acl.privilege_type = 'TRUNCATE' and ${appliesTo('acl.grantee')}
      and ${IS_BOUND} and not ${IS_TENANT_SCHEMA}
    group by owns`)
  const safer = note(
    'It is safer still to serve as a role that owns no table, with the owner in "adminConnectionString".',
  )
  return rows.map(({ tables, roles, owns }) => ({
    problem: `The role may TRUNCATE ${tables}, which ignores row security and erases every tenant's rows.`,
    fix: fixOf(`REVOKE TRUNCATE ON ${tables} FROM ${roles}`, ...(owns ? [safer] : [])),
  }))
}
