import type { Select } from './catalog-query.js'
import { isBound } from './policy-expression.js'
import { CURRENT_TENANT, TENANT_SETTING } from './row-columns.js'

export interface IsolationProblem {
  problem: string
  fix: string
}

interface Role {
  name: string
  /** The role that the connection logged in as. */
  login: string
  isSuperuser: boolean
}

interface Policy {
  name: string
  command: '*' | 'r' | 'a' | 'w' | 'd'
  isPermissive: boolean
  using: string | null
  check: string | null
}

interface Relation {
  /** Qualified and quoted, as is `role`. */
  name: string
  role: string
  /** What `sharedTables` may call it, or the table that it is a partition of. */
  aliases: (string | null)[]
  kind: 'r' | 'p' | 'v' | 'm' | 'f'
  isInvokerView: boolean
  hasColumn: boolean
  isEnabled: boolean
  ownerBypasses: boolean
  /** Those that apply to the role. */
  policies: Policy[] | null
}

/** Ledgers and the catalog: the package's own tables, which hold no application data. */
const OWN_TABLE = /\.__(?:drizzle|tenantry_shared)_migrations$|^tenantry\.(?:catalog|tenants|reservations)$/

/** Each way in which a row is read or written, and the expression of a policy that governs it. */
const ACCESSES: [command: Policy['command'], expression: (policy: Policy) => string | null][] = [
  ['r', (policy) => policy.using],
  ['w', (policy) => policy.using],
  ['d', (policy) => policy.using],
  ['a', (policy) => policy.check ?? policy.using],
  ['w', (policy) => policy.check ?? policy.using],
]

// A member can SET ROLE, even where it inherits nothing.
const BYPASSING_ROLES = `
  select quote_ident(rolname) as name, quote_ident(session_user) as login, rolsuper as "isSuperuser"
  from pg_catalog.pg_roles
  where (rolsuper or rolbypassrls) and pg_has_role(session_user, oid, 'MEMBER')
  order by rolname = session_user desc, rolname`

// A view reaches the relations under it without USAGE on their schema.
const REACHABLE_RELATIONS = `
  select format('%I.%I', n.nspname, c.relname) as name, quote_ident(current_user) as role, c.relkind as kind,
    array[
      n.nspname || '.' || c.relname, case when pg_table_is_visible(c.oid) then c.relname::text end,
      rn.nspname || '.' || root.relname, case when pg_table_is_visible(root.oid) then root.relname::text end
    ] as aliases,
    exists (
      select from pg_options_to_table(c.reloptions)
      where case when option_name = 'security_invoker' then option_value::boolean end
    ) as "isInvokerView",
    exists (select from pg_catalog.pg_attribute where attrelid = c.oid and attname = 'tenant_id') as "hasColumn",
    c.relrowsecurity as "isEnabled",
    not c.relforcerowsecurity and pg_has_role(c.relowner, 'USAGE') as "ownerBypasses",
    (
      select json_agg(json_build_object(
        'name', quote_ident(polname), 'command', polcmd, 'isPermissive', polpermissive,
        'using', pg_get_expr(polqual, polrelid), 'check', pg_get_expr(polwithcheck, polrelid)
      ) order by polname)
      from pg_catalog.pg_policy
      where polrelid = c.oid and exists (
        select from unnest(polroles) as role where case when role = 0 then true else pg_has_role(role, 'USAGE') end
      )
    ) as policies
  from pg_catalog.pg_class c
  join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  left join pg_catalog.pg_class root on c.relispartition and root.oid = pg_partition_root(c.oid)
  left join pg_catalog.pg_namespace rn on rn.oid = root.relnamespace
  where c.relkind in ('r', 'p', 'v', 'm', 'f') and n.nspname !~ '^pg_' and n.nspname <> 'information_schema'
    and (has_any_column_privilege(c.oid, 'SELECT, UPDATE') or has_table_privilege(c.oid, 'DELETE'))
    and (has_schema_privilege(n.oid, 'USAGE') or exists (
      select from pg_catalog.pg_depend
      where classid = 'pg_rewrite'::regclass and refclassid = 'pg_class'::regclass and refobjid = c.oid and deptype = 'n'
    ))
    and not exists (
      select from pg_catalog.pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e'
    )
  order by 1`

export async function checkRows(select: Select, sharedTables: readonly string[]): Promise<IsolationProblem[]> {
  const roles = await select<Role>(BYPASSING_ROLES)
  // A superuser is a member of every role and reads every relation, so the rest would be noise.
  if (roles[0] && roles[0].name === roles[0].login) return [roleProblem(roles[0])]

  const isExempt = (alias: string | null) => alias !== null && (OWN_TABLE.test(alias) || sharedTables.includes(alias))
  const relations = await select<Relation>(REACHABLE_RELATIONS)
  const judged = relations.filter(({ aliases }) => !aliases.some(isExempt))
  return [...roles.map(roleProblem), ...judged.flatMap(relationProblems)]
}

function roleProblem({ name, login, isSuperuser }: Role): IsolationProblem {
  const power = isSuperuser ? 'is a superuser, and so bypasses' : 'has BYPASSRLS, and so bypasses'
  if (name !== login) {
    return {
      problem: `Role ${login} is a member of ${name}, which ${power} row-level security.`,
      fix: `REVOKE ${name} FROM ${login};`,
    }
  }
  return {
    problem: `Role ${name} ${power} row-level security.`,
    fix: `Connect as an ordinary role, and keep this one for "adminConnectionString"; or ALTER ROLE ${name} NOSUPERUSER NOBYPASSRLS;`,
  }
}

function relationProblems(relation: Relation): IsolationProblem[] {
  const { name, role, kind } = relation
  const shareOrRevoke = `List it in "sharedTables" if every tenant may use all of it, or REVOKE ALL ON ${name} FROM ${role};`
  if (kind === 'v') {
    if (relation.isInvokerView) return []
    const problem = `View ${name} reads its tables with its owner's rights.`
    return [{ problem, fix: `ALTER VIEW ${name} SET (security_invoker = true);` }]
  }
  if (kind === 'm' || kind === 'f') {
    const what = kind === 'm' ? 'Materialized view' : 'Foreign table'
    return [{ problem: `${what} ${name} can't have row-level security.`, fix: shareOrRevoke }]
  }
  if (!relation.hasColumn) {
    const fix = `Give it tenantId() and tenantPolicy(). Otherwise: ${shareOrRevoke}`
    return [{ problem: `Table ${name} has no tenant_id column.`, fix }]
  }
  return [...securityProblems(relation), ...policyProblems(name, relation.policies ?? [])]
}

function securityProblems({ name, role, isEnabled, ownerBypasses }: Relation): IsolationProblem[] {
  if (!isEnabled) {
    const fix = `ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;`
    return [{ problem: `Table ${name} has row-level security off.`, fix }]
  }
  if (!ownerBypasses) return []
  const problem = `Role ${role} has the rights of the owner of ${name}, which its policies don't bind.`
  return [{ problem, fix: `ALTER TABLE ${name} FORCE ROW LEVEL SECURITY;` }]
}

/** A row passes if any permissive policy lets it and every restrictive one does. */
function policyProblems(table: string, policies: Policy[]): IsolationProblem[] {
  const leaks = new Set<string>()
  let hasBound = false
  for (const [command, expressionOf] of ACCESSES) {
    const judged = policies.flatMap((policy) => {
      const expression = policy.command === '*' || policy.command === command ? expressionOf(policy) : null
      return expression === null ? [] : { ...policy, bound: isBound(expression) }
    })
    hasBound ||= judged.some(({ bound }) => bound)
    if (judged.some(({ isPermissive, bound }) => !isPermissive && bound)) continue
    for (const { name, isPermissive, bound } of judged) if (isPermissive && !bound) leaks.add(name)
  }

  const isOwnRow = `tenant_id = ${CURRENT_TENANT}`
  if (leaks.size === 0 && !hasBound) {
    const fix = `CREATE POLICY tenant_isolation ON ${table} USING (${isOwnRow});`
    return [
      { problem: `Table ${table} has no policy for this role that compares tenant_id with ${TENANT_SETTING}.`, fix },
    ]
  }
  return [...leaks].map((policy) => ({
    problem: `Policy ${policy} on ${table} lets rows through without requiring tenant_id to equal ${TENANT_SETTING}.`,
    fix: `Drop it, or bind all the table's policies: CREATE POLICY tenant_only ON ${table} AS RESTRICTIVE USING (${isOwnRow});`,
  }))
}
