import { quoteText } from '../sql/quoting.js'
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

/** A condition on a catalog's row: no extension made it. */
export const isOwn = (catalog: string, oid: string) => `not exists (
  select from pg_catalog.pg_depend where classid = 'pg_catalog.${catalog}'::regclass and objid = ${oid} and deptype = 'e'
)`

/** The application's routines, or only those whose body matches a regular expression. */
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
      from pg_catalog.pg_proc p
      join pg_catalog.pg_namespace n on n.oid = p.pronamespace
      join pg_catalog.pg_language l on l.oid = p.prolang,
      lateral (select exists (
        select from pg_catalog.pg_depend where refclassid = 'pg_catalog.pg_proc'::regclass and refobjid = p.oid
      ) as is_used) as used
      where p.oid >= 16384 and n.nspname !~ '^pg_' and l.lanname not in ('c', 'internal')
        and p.prorettype <> 'pg_catalog.event_trigger'::regtype and ${isOwn('pg_proc', 'p.oid')}
    ) as routines
    group by 1, 2, 3, 4, 5, 6
    ${matching === undefined ? '' : `having min(source collate "C") ~* ${quoteText(matching)}`}
    order by 7`)
}

export function describeRoutine({ signatures: [first, ...copies] }: Routine): string {
  return `Function ${first}${copies.length > 0 ? `, like ${copies.length} more of that name,` : ''}`
}
