import { quoteText } from '../sql/quoting.js'
import { isOfExtension } from './predicates.js'
import type { Select } from './select.js'

/** A stored function or procedure. The copies that `schema` tenants have of one count as one. */
export interface Routine {
  name: string
  /** Of each copy, as `regprocedure` reads it. */
  signatures: [string, ...string[]]
  /** Its body. For one with `BEGIN ATOMIC` or `RETURN`, its whole definition. */
  source: string
  isSourceWhole: boolean
  isSql: boolean
  /** The role whose rights it has, if it is `SECURITY DEFINER`. */
  definer: string | null
  /** A statement of the connection's role can call it, or fire it. */
  isReachable: boolean
}

const ROUTINES = `pg_catalog.pg_proc p
  join pg_catalog.pg_namespace n on n.oid = p.pronamespace
  join pg_catalog.pg_language l on l.oid = p.prolang and l.lanname not in ('c', 'internal')`

/** The application's routines in the whole database, or only those whose body matches a regular expression. */
export function readRoutines(select: Select, matching?: string): Promise<Routine[]> {
  // With an aggregate in HAVING, a body is matched once and not for each tenant's copy.
  return select<Routine>(`
    select name, source, "isSourceWhole", "isSql", definer, "isReachable", array_agg(signature order by signature) as signatures
    from (
      select p.proname as name, format('%I.%I(%s)', n.nspname, p.proname, oidvectortypes(p.proargtypes)) as signature,
        case p.prosrc when '' then pg_get_functiondef(p.oid) else p.prosrc end as source, p.prosrc = '' as "isSourceWhole",
        l.lanname in ('sql', 'plpgsql') as "isSql", case when p.prosecdef then pg_get_userbyid(p.proowner) end as definer,
        case p.prorettype when 'pg_catalog.trigger'::regtype then used.is_used
          else has_function_privilege(p.oid, 'EXECUTE') and (has_schema_privilege(n.oid, 'USAGE') or used.is_used)
        end as "isReachable"
      from ${ROUTINES},
      lateral (select exists (
        select from pg_catalog.pg_depend where refclassid = 'pg_catalog.pg_proc'::regclass and refobjid = p.oid
      ) as is_used) as used
      where p.oid >= 16384 and n.nspname !~ '^pg_'
        and p.prorettype <> 'pg_catalog.event_trigger'::regtype and not ${isOfExtension('pg_proc', 'p.oid')}
    ) as routines
    group by 1, 2, 3, 4, 5, 6
    ${matching === undefined ? '' : `having min(source collate "C") ~* ${quoteText(matching)}`}
    order by 7`)
}

export function describeRoutine({ signatures: [first, ...copies] }: Routine): string {
  return `Function ${first}${copies.length > 0 ? `, like ${copies.length} more of that name,` : ''}`
}

/** One function or procedure, as `CREATE OR REPLACE` would make it. */
export interface RoutineDefinition {
  oid: string
  schema: string
  name: string
  definition: string
  /** Whether the role may replace it. */
  owned: boolean
  /** The tables and views whose triggers, defaults or rules run it. */
  users: { schema: string; name: string; byTrigger: boolean }[]
}

/** The routines that meet a condition on pg_proc `p` and pg_namespace `n`. Users are looked for in `schemas`, a query of oids. */
export function readDefinitions(select: Select, where: string, schemas = 'null'): Promise<RoutineDefinition[]> {
  return select<RoutineDefinition>(`
    select p.oid::text as oid, n.nspname as schema, p.proname as name, pg_get_functiondef(p.oid) as definition,
      pg_has_role(p.proowner, 'usage') and (n.oid = pg_my_temp_schema() or has_schema_privilege(n.oid, 'create')) as owned,
      array(
        select json_build_object(
          'schema', (select nspname from pg_catalog.pg_namespace where oid = c.relnamespace), 'name', lower(c.relname),
          'byTrigger', t.oid is not null)
        from pg_catalog.pg_depend u
        left join pg_catalog.pg_trigger t on u.classid = 'pg_trigger'::regclass and t.oid = u.objid
        left join pg_catalog.pg_attrdef a on u.classid = 'pg_attrdef'::regclass and a.oid = u.objid
        left join pg_catalog.pg_rewrite r on u.classid = 'pg_rewrite'::regclass and r.oid = u.objid
        join pg_catalog.pg_class c on c.oid = coalesce(t.tgrelid, a.adrelid, r.ev_class)
        where u.refclassid = 'pg_proc'::regclass and u.refobjid = p.oid and c.relnamespace in (${schemas})
      ) as users
    from ${ROUTINES} where p.prokind in ('f', 'p') and ${where}`)
}
