import { DRIZZLE_SCHEMA, LEDGER, OWN_PREFIX } from '../../postgres/markers.js'
import { IS_BOUND } from '../../postgres/policies.js'
import { IS_FORMER_LEDGER, isOfExtension } from '../../postgres/predicates.js'
import type { Select } from '../../postgres/select.js'
import { quoteText } from '../../sql/quoting.js'
import type { Right } from './written-rights.js'

/** A schema of a target, and what must hold in it. With no `schema`, it is the connection's default one. */
export interface Area {
  target: number
  schema: string | null
  roles: readonly string[]
  forces: boolean
}

/** A table, a view or a sequence that the role which migrates may grant. */
export interface HeldRelation {
  oid: string
  name: string
  kind: 'r' | 'p' | 'v' | 'm' | 'f' | 'S'
  /** For a sequence of a column, that column's table. */
  table: string | null
  columns: string[]
  /** Nobody has ever granted or revoked anything on it. */
  isUntouched: boolean
  /** The role has been granted some use of it, itself or through a group. What PUBLIC has does not count. */
  isHeld: boolean
  /** What others than its owner have. The grantee of PUBLIC's is null. */
  grants: (Right & { grantee: string | null })[]
}

/** How one role stands in one schema. */
export interface Holdings {
  target: number
  schema: string
  role: string
  /** It holds none of the schema's relations. */
  isNew: boolean
  mayUseSchema: boolean
  /** It has USAGE by a grant of its own, as every role has that this release has granted anything here. */
  wasAdmitted: boolean
  canAdmit: boolean
  relations: HeldRelation[]
}

/**
 * A query for the oids of a schema's relations. pg_depend has an index on the schema and pg_class has none, so this
 * costs the same beside any number of other schemas.
 */
export const relationsIn = (schemaOid: string) => `
  select objid from pg_catalog.pg_depend
  where refclassid = 'pg_catalog.pg_namespace'::regclass and refobjid = ${schemaOid}
    and classid = 'pg_catalog.pg_class'::regclass`

// Each OFFSET keeps a look-up on its index, whatever the statistics of a catalog that is growing fast.
const withRelations = (areas: readonly Area[]) => `with area as materialized (
  select distinct a.target, a.roles, a.forces, n.oid, n.nspname, n.nspowner
  from jsonb_to_recordset(${quoteText(JSON.stringify(areas))}::jsonb) as a(target int, schema text, roles name[], forces boolean),
  lateral (select * from pg_namespace where nspname = coalesce(a.schema::name, current_schema()) offset 0) as n
  where n.nspname <> '${DRIZZLE_SCHEMA}'
)`

const grantable = (area: string) => `
  select c.* from (${relationsIn(`${area}.oid`)} offset 0) as part,
  lateral (select * from pg_class where oid = part.objid offset 0) as c
  where c.relkind in ('r', 'p', 'v', 'm', 'f', 'S') and pg_has_role(c.relowner, 'usage')
    and c.relname not in ('${LEDGER}', '${LEDGER}_id_seq') and not starts_with(c.relname, '${OWN_PREFIX}')
    and case when ${IS_FORMER_LEDGER} then false else not ${isOfExtension('pg_class', 'c.oid')} end`

const GRANTS = `
  select grantee, lower(privilege_type) as privilege, attname
  from (
    select null::name as attname, c.relacl as acl
    union all select attname, attacl from pg_attribute where attrelid = c.oid and attacl is not null and not attisdropped
  ) as lists, aclexplode(acl)
  where grantee <> c.relowner and privilege_type in ('SELECT', 'INSERT', 'UPDATE', 'DELETE', 'USAGE')`

const GIVES_USE = `case when grantee = 0 or (c.relkind = 'S' and privilege = 'select') then false
  else pg_has_role(r.oid, grantee, 'usage') end`

/** `wanted` is a condition on pg_class `c` that may use `held`, and `is_new`. It picks the `relations`. */
export function readHoldings(select: Select, areas: readonly Area[], wanted: string): Promise<Holdings[]> {
  return select<Holdings>(`${withRelations(areas)}
    select a.target, a.nspname as schema, r.rolname as role, found.*,
      has_schema_privilege(r.oid, a.oid, 'usage') as "mayUseSchema", pg_has_role(a.nspowner, 'usage') as "canAdmit",
      exists (
        select from aclexplode((select nspacl from pg_namespace where oid = a.oid)) where grantee = r.oid
      ) as "wasAdmitted"
    from area a, unnest(a.roles) as named, lateral (select oid, rolname from pg_roles where rolname = named offset 0) as r,
    lateral (
      select coalesce(bool_and(is_new), true) as "isNew", coalesce(json_agg(json_build_object(
        'oid', c.oid::text, 'name', c.relname, 'kind', c.relkind, 'isHeld', held, 'isUntouched', c.relacl is null,
        'table', (
          select (select relname from pg_class where oid = refobjid) from pg_depend
          where c.relkind = 'S' and classid = 'pg_class'::regclass and objid = c.oid and deptype in ('a', 'i') limit 1),
        'columns', array(select attname from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped),
        'grants', array(
          select json_build_object('grantee', pg_get_userbyid(nullif(grantee, 0)), 'privilege', privilege, 'column', attname)
          from (${GRANTS}) as each)
      )) filter (where not pg_has_role(r.oid, c.relowner, 'usage') and ${wanted}), '[]') as relations
      from (
        select *, not bool_or(held) over () as is_new
        from (select c.*, exists (select from (${GRANTS}) as each where ${GIVES_USE}) as held from (${grantable('a')}) as c offset 0) as c
      ) as c
    ) as found`)
}

/** The oids of the areas' relations, the roles that exist, and the default schema. */
export async function readPresent(select: Select, areas: readonly Area[]) {
  const [row] = await select<{ oids: string[]; roles: string[]; schema: string | null }>(`${withRelations(areas)}
    select array(select part.objid::text from area a, lateral (${relationsIn('a.oid')} offset 0) as part) as oids,
      array(select rolname from pg_roles where rolname = any(array(select unnest(roles) from area))) as roles,
      current_schema() as schema`)
  return row ?? { oids: [], roles: [], schema: null }
}

/** For each table that is bound to the tenant and whose owner its policies would not bind, the statement that mends it. */
export async function readUnforced(select: Select, areas: readonly Area[]) {
  const forcing = areas.filter(({ forces }) => forces)
  if (forcing.length === 0) return []
  return select<{ target: number; statement: string }>(`${withRelations(forcing)}
    select a.target, format('alter table %I.%I force row level security', a.nspname, c.relname) as statement
    from area a, lateral (${grantable('a')}) as c
    where case when c.relrowsecurity and not c.relforcerowsecurity then ${IS_BOUND} end
    order by 2`)
}
