import { CLOSING_POLICY, CLOSURE_PREFIX, COMPANION_POLICY, FORMER_LEDGER } from '../../../postgres/markers.js'
import type { Select } from '../../../postgres/select.js'
import { quoteText } from '../../../sql/quoting.js'
import { type Closable, type Closure, type Grant, readClosure } from './row-closure.js'

export interface Policy {
  /** Quoted. */
  name: string
  command: '*' | 'r' | 'a' | 'w' | 'd'
  isPermissive: boolean
  using: string | null
  check: string | null
}

export interface TenantColumn {
  /** Quoted, as `pg_get_expr` prints it. */
  name: string
  /** As `format_type` prints it. For a domain, the type under it. */
  type: string
  /** Whether its collation takes different texts for equal. */
  isLoose: boolean
}

/** A table or a view, as one role meets it. */
export interface Relation extends Closable {
  oid: string
  schema: string
  /** Quoted. */
  role: string
  /** What `sharedTables` may call it, or the table that it is a partition of. */
  aliases: (string | null)[]
  isReachable: boolean
  isInvokerView: boolean
  column: TenantColumn | null
  roleOwns: boolean
  /** Whether the role of this connection may alter it. */
  isAlterable: boolean
  /** Those that apply to the role. */
  policies: Policy[]
  /** Those of every role. */
  policyNames: string[]
  /** The grants through which the role has it. */
  grants: Grant[]
  /** Set if a migration closed it. */
  closure: Closure | undefined
}

/** Ledgers and the catalog: the package's own tables, which hold no application data. */
const OWN_TABLE = /\.__(?:drizzle_migrations|tenantry_\w+)$|^tenantry\.(?:catalog|tenants|reservations)$/

export function isExempt({ aliases }: Relation, sharedTables: readonly string[]): boolean {
  return aliases.some((alias) => alias !== null && (OWN_TABLE.test(alias) || sharedTables.includes(alias)))
}

/** A subquery on pg_class `c` that gives its `TenantColumn` as JSON, or null. */
export const tenantColumnOf = (column: string) => `(
  select json_build_object(
    'name', quote_ident(a.attname),
    'type', case t.typtype when 'd' then format_type(t.typbasetype, t.typtypmod) else format_type(t.oid, a.atttypmod) end,
    'isLoose', exists (select from pg_catalog.pg_collation where oid = a.attcollation and not collisdeterministic)
  )
  from pg_catalog.pg_attribute a join pg_catalog.pg_type t on t.oid = a.atttypid
  where a.attrelid = c.oid and a.attname = ${quoteText(column)} and a.attnum > 0
)`

/** Another role's search path can't be asked for, so its settings and Postgres's default stand in for it. */
const bareName = (relation: string, schema: string) => `case
  when pg_table_is_visible(${relation}.oid) or (me.rolname <> current_user and (
    ${schema}.nspname in ('public', me.rolname) or exists (
      select from pg_catalog.pg_db_role_setting, unnest(setconfig) as setting
      where setrole = me.oid and starts_with(setting, 'search_path=')
        and quote_ident(${schema}.nspname) = any(string_to_array(substr(setting, 13), ', '))
    )
  )) then ${relation}.relname::text end`

const isMine = (role: string) => `case when ${role} = 0 then true else pg_has_role(me.oid, ${role}, 'USAGE') end`

/** What `role` can read, update or delete from, and what a migration has closed. By default, the connection's role. */
export async function readRelations(select: Select, column: string, role?: string): Promise<Relation[]> {
  const rows = await select<Omit<Relation, 'closure'> & { closure: string | null }>(`
    select c.oid::text as oid, n.nspname as schema, format('%I.%I', n.nspname, c.relname) as name,
      quote_ident(me.rolname) as role, c.relkind as kind, state.*, described.comment,
      array[
        n.nspname || '.' || c.relname, ${bareName('c', 'n')},
        rn.nspname || '.' || root.relname, case when root.oid is not null then ${bareName('root', 'rn')} end
      ] as aliases,
      exists (
        select from pg_options_to_table(c.reloptions)
        where case when option_name = 'security_invoker' then option_value::boolean end
      ) as "isInvokerView",
      ${tenantColumnOf(column)} as column,
      c.relrowsecurity as "isEnabled", c.relforcerowsecurity as "isForced",
      pg_has_role(me.oid, c.relowner, 'USAGE') as "roleOwns", pg_has_role(c.relowner, 'USAGE') as "isAlterable",
      array(
        select json_build_object(
          'name', quote_ident(polname), 'command', polcmd, 'isPermissive', polpermissive,
          'using', pg_get_expr(polqual, polrelid), 'check', pg_get_expr(polwithcheck, polrelid)
        )
        from pg_catalog.pg_policy
        where polrelid = c.oid and exists (select from unnest(polroles) as role where ${isMine('role')})
        order by polname
      ) as policies,
      array(select polname from pg_catalog.pg_policy where polrelid = c.oid) as "policyNames",
      (
        select count(*) from pg_catalog.pg_policy
        where polrelid = c.oid and polname not in ('${CLOSING_POLICY}', '${COMPANION_POLICY}')
      ) as "policyCount",
      array(
        select json_build_object(
          'grantee', pg_get_userbyid(nullif(grantee, 0)), 'privilege', privilege_type, 'column', attname,
          'isGrantable', is_grantable
        )
        from (
          select null::name as attname, coalesce(c.relacl, acldefault('r', c.relowner)) as acl
          union all select attname, attacl from pg_catalog.pg_attribute where attrelid = c.oid and not attisdropped
        ) as lists, aclexplode(acl)
        where privilege_type in ('SELECT', 'INSERT', 'UPDATE', 'DELETE') and ${isMine('grantee')}
      ) as grants
    from pg_catalog.pg_class c
    join pg_catalog.pg_namespace n on n.oid = c.relnamespace
    join pg_catalog.pg_roles me on me.rolname = ${role === undefined ? 'current_user' : quoteText(role)}
    left join pg_catalog.pg_class root on c.relispartition and root.oid = pg_partition_root(c.oid)
    left join pg_catalog.pg_namespace rn on rn.oid = root.relnamespace,
    lateral (select case when c.relkind in ('v', 'm', 'f') then obj_description(c.oid, 'pg_class') end as comment) as described,
    lateral (
      select (has_any_column_privilege(me.oid, c.oid, 'SELECT, UPDATE') or has_table_privilege(me.oid, c.oid, 'DELETE'))
        -- A view reaches the relations under it without USAGE on their schema.
        and (has_schema_privilege(me.oid, n.oid, 'USAGE') or exists (
          select from pg_catalog.pg_depend
          where classid = 'pg_rewrite'::regclass and refclassid = 'pg_class'::regclass and refobjid = c.oid and deptype = 'n'
        )) as "isReachable",
        case when starts_with(described.comment, '${CLOSURE_PREFIX}') then described.comment else (
          select coalesce(obj_description(oid, 'pg_policy'), '') from pg_catalog.pg_policy
          where polrelid = c.oid and polname = '${CLOSING_POLICY}'
        ) end as closure
    ) as state
    where c.relkind in ('r', 'p', 'v', 'm', 'f') and n.nspname !~ '^pg_' and n.nspname <> 'information_schema'
      and (state."isReachable" or state.closure is not null)
      and (c.relnatts > 5 or obj_description(c.oid, 'pg_class') is distinct from '${FORMER_LEDGER}')
      and not exists (
        select from pg_catalog.pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e'
      )
    order by 3`)
  return rows.map((row) => ({ ...row, closure: row.closure === null ? undefined : readClosure(row.closure) }))
}
