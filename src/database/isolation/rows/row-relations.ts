import { CLOSING_POLICY, CLOSURE_PREFIX } from '../../../postgres/markers.js'
import { appliesTo, IS_FORMER_LEDGER } from '../../../postgres/predicates.js'
import type { Select } from '../../../postgres/select.js'
import type { Table } from '../../../postgres/tables.js'
import { readTables } from '../../../postgres/tables.js'
import { type Closure, type Grant, readClosure } from './row-closure.js'

interface Reach {
  /** Quoted. */
  role: string
  /** What `sharedTables` may call it, or the table that it is a partition of. */
  aliases: (string | null)[]
  isReachable: boolean
  isInvokerView: boolean
  /** The grants through which the role has it. */
  grants: Grant[]
  comment: string | null
}

/** A table or a view, with what it takes to judge whether it keeps `row` tenants apart. */
export interface Relation extends Table, Reach {
  /** Set if a migration closed it. */
  closure: Closure | undefined
}

/** Ledgers and the catalog: the package's own tables, which hold no application data. */
const OWN_TABLE = /\.__(?:drizzle_migrations|tenantry_\w+)$|^tenantry\.(?:catalog|tenants|reservations)$/

export function isExempt({ aliases }: Relation, sharedTables: readonly string[]): boolean {
  return aliases.some((alias) => alias !== null && (OWN_TABLE.test(alias) || sharedTables.includes(alias)))
}

/** Another role's search path can't be asked for, so its settings and Postgres's default stand in for it. */
const bareName = (relation: string, schema: string) => `case
  when pg_table_is_visible(${relation}.oid) or (me.rolname <> current_user and (
    ${schema}.nspname in ('public', me.rolname) or exists (
      select from pg_catalog.pg_db_role_setting, unnest(setconfig) as setting
      where setrole = me.oid and starts_with(setting, 'search_path=')
        and quote_ident(${schema}.nspname) = any(string_to_array(substr(setting, 13), ', '))
    )
  )) then ${relation}.relname::text end`

/** What `role` can read, update or delete from, and what a migration has closed. By default, the connection's role. */
export async function readRelations(select: Select, column: string, role?: string): Promise<Relation[]> {
  const rows = await readTables<Reach & { closure: string | null }>(select, {
    tenantColumn: column,
    role,
    more: {
      role: 'quote_ident(me.rolname)',
      isReachable: 'state."isReachable"',
      closure: 'state.closure',
      comment: 'described.comment',
      aliases: `array[
        n.nspname || '.' || c.relname, ${bareName('c', 'n')},
        rn.nspname || '.' || root.relname, case when root.oid is not null then ${bareName('root', 'rn')} end,
        coalesce(rn.nspname, n.nspname) || '.*']`,
      isInvokerView: `exists (
        select from pg_options_to_table(c.reloptions)
        where case when option_name = 'security_invoker' then option_value::boolean end)`,
      grants: `array(
        select json_build_object(
          'grantee', pg_get_userbyid(nullif(grantee, 0)), 'privilege', privilege_type, 'column', attname,
          'isGrantable', is_grantable
        )
        from (
          select null::name as attname, coalesce(c.relacl, acldefault('r', c.relowner)) as acl
          union all select attname, attacl from pg_catalog.pg_attribute where attrelid = c.oid and not attisdropped
        ) as lists, aclexplode(acl)
        where privilege_type in ('SELECT', 'INSERT', 'UPDATE', 'DELETE') and ${appliesTo('grantee', 'me.oid')})`,
    },
    joins: `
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
    ) as state`,
    where: `(state."isReachable" or state.closure is not null) and not ${IS_FORMER_LEDGER}`,
  })
  return rows.map((row) => ({ ...row, closure: row.closure === null ? undefined : readClosure(row.closure) }))
}
