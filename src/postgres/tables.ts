import { quoteText } from '../sql/quoting.js'
import type { Policy, TenantColumn } from './policies.js'
import { appliesTo, IS_TENANT_SCHEMA, IS_USER_SCHEMA, isOfExtension, QUALIFIED, RELATIONS } from './predicates.js'
import type { Queries, Select } from './select.js'

/** A table or a view, as one role meets it. */
export interface Table {
  oid: string
  schema: string
  relname: string
  /** Qualified and quoted. */
  name: string
  /** What follows FROM. A parent by inheritance is read alone, as its children are listed too. */
  source: string
  kind: 'r' | 'p' | 'v' | 'm' | 'f'
  column: TenantColumn | null
  /** Those of every role. */
  policies: Policy[]
  /** Whether its row security is on, and whether that binds its owner too. */
  isEnabled: boolean
  isForced: boolean
  roleOwns: boolean
  /** Whether the role of this connection may alter it, and whether row security applies to that role. */
  isAlterable: boolean
  isFiltered: boolean
}

interface TablesQuery<More> {
  tenantColumn: string
  /** By default, the connection's. */
  role?: string | undefined
  /** SQL that may use pg_class `c`, pg_namespace `n`, and the role's row of pg_roles, `me`. */
  where: string
  joins?: string
  more?: Record<keyof More, string>
}

/** A condition on pg_class `c`. A partitioned table stands for all its partitions. */
export const IS_WHOLE_TABLE = `c.relkind in ('r', 'p') and not c.relispartition`

/** The one reader of tables and their policies. Reading a policy waits for a lock that keeps the table's readers out. */
export function readTables<More extends object = object>(
  select: Select,
  { tenantColumn, role, where, joins = '', more }: TablesQuery<More>,
): Promise<(Table & More)[]> {
  const further = Object.entries<string>(more ?? {}).map(([name, value]) => `${value} as "${name}",`)
  return select(`
    select ${further.join(' ')} c.oid::text as oid, n.nspname as schema, c.relname, ${QUALIFIED} as name,
      case c.relkind when 'r' then 'only ' else '' end || ${QUALIFIED} as source, c.relkind as kind,
      c.relrowsecurity as "isEnabled", c.relforcerowsecurity as "isForced", row_security_active(c.oid) as "isFiltered",
      pg_has_role(me.oid, c.relowner, 'usage') as "roleOwns", pg_has_role(c.relowner, 'usage') as "isAlterable",
      (
        select json_build_object(
          'name', quote_ident(a.attname),
          'type', case t.typtype when 'd' then format_type(t.typbasetype, t.typtypmod) else format_type(t.oid, a.atttypmod) end,
          'isLoose', exists (select from pg_catalog.pg_collation where oid = a.attcollation and not collisdeterministic)
        )
        from pg_catalog.pg_attribute a join pg_catalog.pg_type t on t.oid = a.atttypid
        where a.attrelid = c.oid and a.attname = ${quoteText(tenantColumn)} and a.attnum > 0
      ) as column,
      array(
        select json_build_object(
          'name', polname, 'quotedName', quote_ident(polname), 'command', polcmd, 'isPermissive', polpermissive,
          'applies', exists (select from unnest(polroles) as role where ${appliesTo('role', 'me.oid')}),
          'using', pg_get_expr(polqual, polrelid), 'check', pg_get_expr(polwithcheck, polrelid)
        )
        from pg_catalog.pg_policy where polrelid = c.oid order by polname
      ) as policies
    from ${RELATIONS}
    join pg_catalog.pg_roles me on me.rolname = ${role === undefined ? 'current_user' : quoteText(role)} ${joins}
    where c.relkind in ('r', 'p', 'v', 'm', 'f') and ${IS_USER_SCHEMA} and not ${isOfExtension('pg_class', 'c.oid')}
      and ${where}
    order by ${QUALIFIED} collate "C"`)
}

/**
 * Lets the owner see every row of the chosen tables, and gives the function that ends this. Nobody else can notice:
 * the tables are locked until the transaction ends.
 */
export async function liftRowSecurity(
  tx: Queries,
  choose: (table: { name: string; oid: string }) => boolean,
): Promise<() => Promise<void>> {
  const forced = await tx.unsafe<{ oid: string; name: string; qualified: string }[]>(`
    select c.oid::text as oid, c.relname::text as name, ${QUALIFIED} as qualified from ${RELATIONS}
    where c.relforcerowsecurity and pg_has_role(c.relowner, 'usage') and row_security_active(c.oid)
      and not ${IS_TENANT_SCHEMA}
    order by c.oid`)
  const lifted = forced.filter(choose)
  for (const { qualified } of lifted) await tx.unsafe(`alter table ${qualified} no force row level security`)
  return async () => {
    if (lifted.length === 0) return
    // By oid, as a table may have been renamed or dropped since.
    const left = await tx.unsafe<{ name: string }[]>(
      `select oid::regclass::text as name from pg_class where oid in (${lifted.map(({ oid }) => oid).join()})`,
    )
    for (const { name } of left) await tx.unsafe(`alter table ${name} force row level security`)
  }
}
