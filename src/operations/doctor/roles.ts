import { inParallel } from '../../async.js'
import { ownRoleOf } from '../../config/own-role.js'
import type { TenantRecord } from '../../config/types.js'
import { quote } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import { ownerUrl } from '../../postgres/places.js'
import { explain } from '../../postgres/sqlstates.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import { concurrencyWithin, groupBy } from '../operation.js'
import { rolesAtPlaces } from '../places/role-rights.js'
import { readRoleStates } from '../places/tenant-role.js'
import type { Operation } from '../types.js'
import { type Finding, idsOf } from './finding.js'

const OPEN = "Other tenants' roles may enter the tenant's database or schema, since PUBLIC has rights on it."
const RUN_MIGRATE = 'Run: tenantry migrate'

/** What keeps Postgres from holding each tenant with `roleSecret` to its own data. */
export async function roleFindings({ sessions, directory }: Operation, records: readonly TenantRecord[]) {
  const findings: Finding[] = []
  const add = (severity: Finding['severity'], whose: readonly TenantRecord[], problem: string, fix: string) =>
    findings.push({ severity, check: 'isolation', tenants: idsOf(whose), problem, fix })
  const withRoles = records.filter((record) => ownRoleOf(record) !== undefined)
  const examine = async (session: AdminSession, group: readonly TenantRecord[]) => {
    for (const { record, refusal, isOpen, isSettled, exists } of await readRoleStates(session, group)) {
      if (refusal) add('error', [record], refusal.message, 'Do as it says, then run: tenantry migrate')
      else if (exists && isOpen) add('warning', [record], OPEN, RUN_MIGRATE)
      else if (exists && !isSettled) {
        add('warning', [record], "The groups of the tenant's role don't match its sharedSchemas.", RUN_MIGRATE)
      }
    }
    const byRole = groupBy(group, (record) => ownRoleOf(record) ?? '')
    for (const { role, problem, fix } of await readExcesses(session, [...byRole.keys()])) {
      add('warning', byRole.get(role) ?? [], problem, fix)
    }
    const byId = groupBy(group, ({ id }) => id)
    for (const { id, name } of await rolesAtPlaces(session, group)) {
      if (byRole.has(name)) continue
      const fix = `-- Once no process uses it, run as the admin, in the tenant's database:\nDROP OWNED BY ${quoteName(name)}; DROP ROLE ${quoteName(name)};`
      add('warning', byId.get(id) ?? [], `The tenant's earlier role ${quote(name)} can still reach its data.`, fix)
    }
  }
  await inParallel(groupBy(withRoles, ownerUrl).values(), concurrencyWithin(directory.deployment.pool), (group) =>
    sessions
      .open({ record: group[0] }, (session) => examine(session, group))
      .catch((error: unknown) => {
        add('warning', group, `Can't check the tenant's role: ${explain(error)}`, 'Run doctor again.')
      }),
  )
  return findings
}

/** Rights that were given by hand, or by a server before Postgres 15, and that lead to other tenants. */
function readExcesses({ select, record }: AdminSession, roles: readonly string[]) {
  return select<{ role: string; problem: string; fix: string }>(`
    with own as (select * from pg_roles where rolname = any(array[${roles.map(quoteText).join()}]::name[]))
    select rolname as role, 'The role of the tenant is a superuser, or may make roles or replicate.' as problem,
      format('ALTER ROLE %I NOSUPERUSER NOCREATEROLE NOREPLICATION;', rolname) as fix
    from own where rolsuper or rolcreaterole or rolreplication
    union all
    select own.rolname, format('The role of the tenant is a member of %I, which reaches other tenants.', g.rolname),
      format('REVOKE %I FROM %I;', g.rolname, own.rolname)
    from own join pg_auth_members m on m.member = own.oid join pg_roles g on g.oid = m.roleid
    where g.rolcanlogin or g.rolsuper or g.rolcreaterole or g.rolname ~ '^pg_'
    union all
    select rolname, format('Every role may create objects in schema %I, which other tenants could come to use.', nspname),
      format('REVOKE CREATE ON SCHEMA %I FROM PUBLIC;', nspname)
    from own, pg_namespace n
    where ${record.isolation === 'schema'} and nspname !~ '^pg_' and has_schema_privilege('public', n.oid, 'create')`)
}
