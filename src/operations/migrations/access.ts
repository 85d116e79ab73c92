import { DRIZZLE_SCHEMA, LEDGER } from '../../postgres/markers.js'
import { IS_BOUND } from '../../postgres/policies.js'
import { IS_FORMER_LEDGER, isOfExtension } from '../../postgres/predicates.js'
import type { Queries } from '../../postgres/select.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { granteesOf } from '../places/role-rights.js'

/** A schema of a target, and what must hold in it. With no `schema`, it is the connection's default one. */
interface Area {
  target: number
  schema: string | null
  roles: string[]
  forces: boolean
}

function areasOf(targets: readonly MigrationTarget[], otherSchemas: readonly string[]): string {
  const areas = targets.flatMap(({ record, roles, besideRows }, target): Area[] => {
    if (roles.length === 0 && !besideRows) return []
    const { schemaName, sharedSchemas } = record
    const others = otherSchemas.filter((name) => schemaName === undefined || sharedSchemas.includes(name))
    const schemas = schemaName === undefined ? [null, 'public', ...others] : [schemaName, ...others]
    return schemas.map((schema) => ({
      target,
      schema,
      roles: granteesOf(record, schema) ?? [...roles],
      forces: besideRows,
    }))
  })
  return JSON.stringify(areas)
}

const AREAS = `area as materialized (
  select a.target, a.roles, a.forces, n.oid, n.nspname, n.nspowner
  from jsonb_to_recordset($1::text::jsonb) as a(target int, schema text, roles text[], forces boolean)
  join pg_namespace n on n.nspname = coalesce(a.schema::name, current_schema())
  where n.nspname <> '${DRIZZLE_SCHEMA}'
), relation as materialized (
  select a.target, a.roles, a.forces, a.nspname, c.oid, c.relname, c.relkind, c.relacl, c.relowner,
    c.relrowsecurity and not c.relforcerowsecurity as unforced
  from area a join pg_class c on c.relnamespace = a.oid
  where c.relkind in ('r', 'p', 'v', 'm', 'f', 'S') and pg_has_role(c.relowner, 'usage')
    and c.relname not in ('${LEDGER}', '${LEDGER}_id_seq')
    and not ${IS_FORMER_LEDGER} and not ${isOfExtension('pg_class', 'c.oid')}
)`

/** The relations that a target has now, for `missingAccess` to tell new ones by. */
export async function relationsOf(
  tx: Queries,
  target: MigrationTarget,
  otherSchemas: readonly string[],
): Promise<string[]> {
  const areas = areasOf([target], otherSchemas)
  if (areas === '[]') return []
  const rows = await tx.unsafe<{ oid: string }[]>(`with ${AREAS} select oid::text as oid from relation`, [areas])
  return rows.map(({ oid }) => oid)
}

/**
 * For each target, the statements that force its row security and let its roles use its relations, in one query.
 * So that a later REVOKE stands, a relation is granted only if it is not among `before`, if nobody ever granted or
 * revoked anything on it, or if the role is new to the schema and another has the relation. TRUNCATE is never granted,
 * as it ignores row security.
 */
export async function missingAccess(
  sql: Queries,
  targets: readonly MigrationTarget[],
  otherSchemas: readonly string[],
  before?: readonly string[],
): Promise<string[][]> {
  const statements = targets.map((): string[] => [])
  const areas = areasOf(targets, otherSchemas)
  if (areas === '[]') return statements
  const rows = await sql.unsafe<{ target: number; statement: string }[]>(
    `with ${AREAS}, access as (
      select *, not bool_or(usable) over (partition by target, nspname, rolname) as newcomer
      from (
        select c.*, r.rolname, case relkind when 'S' then has_sequence_privilege(r.oid, c.oid, 'usage')
          else has_table_privilege(r.oid, c.oid, 'select') end as usable
        from relation c join pg_roles r on r.rolname = any(c.roles)
      ) as each
    )
    select target, format('alter table %I.%I force row level security', nspname, relname) as statement
    from relation c where case when forces and unforced then ${IS_BOUND} end
    union
    select target, format('grant usage on schema %I to %I', nspname, r.rolname)
    from area a join pg_roles r on r.rolname = any(a.roles)
    where pg_has_role(nspowner, 'usage') and not has_schema_privilege(r.oid, a.oid, 'usage')
    union
    select target, format('grant %s %I.%I to %I',
      case relkind when 'S' then 'usage, select on sequence' when 'm' then 'select on'
        else 'select, insert, update, delete on' end, nspname, relname, rolname)
    from access c
    where not usable and (relacl is null or ($3::text = 'true' and c.oid <> all($2::text::oid[]))
      or (newcomer and exists (select from aclexplode(relacl) where grantee <> relowner)))
    order by 2`,
    [areas, `{${before?.join() ?? ''}}`, String(before !== undefined)],
  )
  for (const { target, statement } of rows) statements[target]?.push(statement)
  return statements
}
