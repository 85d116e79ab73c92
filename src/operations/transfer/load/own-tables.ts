import type { AdminSession } from '../../../postgres/admin-session.js'
import { IS_USER_SCHEMA, isOfExtension, oidArray, withPartitions } from '../../../postgres/predicates.js'
import { callsUsersCode, MAY_BE_UNMET } from '../place/misfits.js'
import { type ObjectName, objectKey, showObjects } from '../place/objects.js'
import { tryRunning } from '../place/refusals.js'
import { placeSql, relationsAt } from '../place/relations.js'
import type { PlaceTable } from '../place/tables.js'
import { keyOf, type PortableName, showName } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'

const CHECK_PHASE = 3
/** Where NOT VALID goes in the statement that puts a constraint back. */
const END_OF_DEFINITION = '/* tenantry: checked */'

/**
 * A condition on pg_index `i`. From Postgres 17 on, building or analyzing an index runs its functions with an empty
 * search path, and an insert does not. So such an index stays in place, and is filled as the rows arrive.
 */
const RUNS_USERS_CODE = callsUsersCode('concat(i.indexprs, i.indpred)')

interface Step {
  phase: number
  remove: string
  restore: string
  /** What the step is about, as the comparison of structures names it. */
  object: ObjectName
  /** The constraint's type in pg_constraint. */
  type: string | null
  /** It would refuse or divert rows that were legal where they lay. */
  hinders: boolean
}

export interface Unbinding {
  /** Only what could refuse or divert a row goes, because the rest needs locks that keep readers out. */
  stayReadable: boolean
  /** The keys of the objects that the source lacked or had in another form, so that its rows need not meet them. */
  foreign: ReadonlySet<string>
  /** The copy has all that the source's tables had, so a row that refers to nothing did so there too. */
  isWhole: boolean
}

/**
 * Takes away what would hinder or slow a load of tables that no other tenant uses: forced row security, rules, the
 * foreign keys among them, checks and domains that old rows need not meet, and indexes. Gives the function that puts it
 * all back, which checks every key in bulk. Both happen in the load's transaction, so nobody sees the tables without them.
 */
export async function unbindOwnTables(
  transfer: Transfer,
  session: AdminSession,
  tables: readonly PlaceTable[],
  unbinding: Unbinding,
): Promise<() => Promise<void>> {
  const found = tables.length === 0 ? [] : await readSteps(session, tables, unbinding.foreign.size > 0)
  const isForeign = ({ object }: Step) => unbinding.foreign.has(objectKey(object))
  const steps = found.filter((step) => {
    if (step.hinders) return true
    return step.phase === CHECK_PHASE ? isForeign(step) : !unbinding.stayReadable
  })
  await session.run(steps.map(({ remove }) => remove).reverse())

  return async () => {
    if (
      steps.length === 0 ||
      !(await tryRunning(
        session,
        steps.map(({ restore }) => restore),
      ))
    )
      return
    const unchecked: ObjectName[] = []
    const leftOut: ObjectName[] = []
    for (const step of steps) {
      const error = await tryRunning(session, [step.restore])
      if (error === undefined) continue
      const mayBeUnchecked = step.type === 'c' || (step.type === 'f' && (unbinding.isWhole || isForeign(step)))
      if (mayBeUnchecked && !(await tryRunning(session, [step.restore.replace(END_OF_DEFINITION, ' not valid')]))) {
        unchecked.push(step.object)
      } else if (isForeign(step) && error.code.startsWith('23')) leftOut.push(step.object)
      else throw error
    }
    if (unchecked.length > 0) {
      transfer.warn(
        `These are NOT VALID at the new place, because Postgres could not show that all the old rows meet them: ${showObjects(unchecked)}. They still apply to every new or changed row.`,
      )
    }
    if (leftOut.length > 0) {
      transfer.warn(
        `The rows don't meet these, which the migrations make and the source did not have, so the new place does not enforce them: ${showObjects(leftOut)}. Correct the rows, and add them by hand.`,
      )
    }
  }
}

/**
 * Takes away only the constraints that are NOT VALID, and gives the function that puts them back, which reads no row.
 * After a load, those are all that an old row can fail.
 */
export async function unbindUnchecked(session: AdminSession, tables: readonly PlaceTable[]) {
  const found = tables.length === 0 ? [] : await readSteps(session, tables, false)
  const steps = found.filter(({ restore }) => restore.includes(`NOT VALID${END_OF_DEFINITION}`))
  await session.run(steps.map(({ remove }) => remove).reverse())
  return () => session.run(steps.map(({ restore }) => restore))
}

/** Each step has a phase. They are put back in that order, and taken away in the reverse. */
function readSteps(session: AdminSession, tables: readonly PlaceTable[], withColumns: boolean): Promise<Step[]> {
  const { own, schema } = placeSql(session.record)
  const objectOf = (kind: string, table: string, name: string) => `(
    select json_build_object('kind', '${kind}', 'schema', ${schema}, 'table', r.relname, 'name', ${name})
    from pg_class r join pg_namespace n on n.oid = r.relnamespace where r.oid = ${table})`
  return session.select<Step>(`
    with own(oid) as (${withPartitions(tables)}), plain_index as (
      select i.indexrelid as oid, i.indrelid, c.relname, k.oid as key from own join pg_index i on i.indrelid = own.oid
      join pg_class c on c.oid = i.indexrelid
      left join pg_constraint k on k.conrelid = i.indrelid and k.conindid = c.oid and k.contype in ('p', 'u', 'x')
      -- Only those that their definition brings back whole, and that nothing needs but the keys which go too.
      where c.relkind = 'i' and not c.relispartition and c.reltablespace = 0 and c.reloptions is null and i.indisvalid
        and not (i.indisclustered or i.indisreplident) and obj_description(c.oid, 'pg_class') is null
        and not exists (select from pg_attribute where attrelid = c.oid and attstattarget >= 0)
        and not exists (select from pg_depend where refclassid = 'pg_constraint'::regclass and refobjid = k.oid and deptype = 'n')
        and c.oid not in (select conindid from pg_constraint where contype = 'f' and conrelid not in (select oid from own))
        and not ${RUNS_USERS_CODE}
    )
    select 1 as phase, oid, format('drop index %s', oid::regclass) as remove, pg_get_indexdef(oid) as restore,
      ${objectOf('index', 'indrelid', 'plain_index.relname')} as object, null as type, false as hinders
    from plain_index where key is null
    union all
    select case k.contype when 'f' then 2 when 'c' then ${CHECK_PHASE} when 'n' then ${CHECK_PHASE} else 1 end, k.oid,
      format('alter table %s drop constraint %I', k.conrelid::regclass, k.conname),
      format('alter table %1$s add constraint %2$I %3$s${END_OF_DEFINITION}; comment on constraint %2$I on %1$s is %4$L',
        k.conrelid::regclass, k.conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint')),
      ${objectOf('constraint', 'k.conrelid', 'k.conname')}, k.contype::text, ${MAY_BE_UNMET} or not k.convalidated
    from own join pg_constraint k on k.conrelid = own.oid
    where k.conparentid::int8 = 0 and k.coninhcount = 0 and (k.oid in (select key from plain_index)
      or k.contype = 'f' and (k.confrelid in (select oid from own) or not k.convalidated) or k.contype = 'c' or not k.convalidated)
    union all
    select ${CHECK_PHASE}, k.oid, format('alter domain %s drop constraint %I', t.oid::regtype, k.conname),
      format('alter domain %1$s add constraint %2$I %3$s${END_OF_DEFINITION}; comment on constraint %2$I on domain %1$s is %4$L',
        t.oid::regtype, k.conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint')),
      json_build_object('kind', 'domain', 'schema', ${schema}, 'table', null, 'name', t.typname), 'c', ${MAY_BE_UNMET}
    from pg_constraint k join pg_type t on t.oid = k.contypid join pg_namespace n on n.oid = t.typnamespace
    where k.conrelid = 0 and k.contype = 'c' and ${own} and ${IS_USER_SCHEMA} and pg_has_role(t.typowner, 'usage')
      and not ${isOfExtension('pg_type', 't.oid')}
    union all
    select ${CHECK_PHASE}, own.oid, format('alter table %s alter %I drop not null', own.oid::regclass, attname),
      format('alter table %s alter %I set not null', own.oid::regclass, attname), ${objectOf('column', 'own.oid', 'attname')}, null, false
    from own join pg_attribute on attrelid = own.oid
    where ${withColumns} and attnum > 0 and attnotnull and attinhcount = 0 and attidentity = ''
      and not exists (select from pg_index where indrelid = own.oid and (indisprimary or indisreplident) and attnum = any(indkey))
      and not exists (select from pg_constraint where conrelid = own.oid and contype = 'n' and not convalidated and conkey[1] = attnum)
    union all
    select 4, w.oid, format('alter table %s disable rule %I', ev_class::regclass, rulename),
      format('alter table %s enable %s rule %I', ev_class::regclass, case ev_enabled when 'A' then 'always' end, rulename),
      ${objectOf('rule', 'ev_class', 'rulename')}, null, true
    from own join pg_rewrite w on ev_class = own.oid where ev_enabled in ('O', 'A')
    union all
    select 4, c.oid, format('alter table %s no force row level security', c.oid::regclass),
      format('alter table %s force row level security', c.oid::regclass), ${objectOf('row security', 'c.oid', "''")}, null, false
    from own join pg_class c on c.oid = own.oid where c.relforcerowsecurity
    order by 1, 2`)
}

/** Refreshes the tenant's materialized views that held rows at the source, each after those that it reads. */
export async function refreshViews(
  { warn }: Transfer,
  session: AdminSession,
  populated: readonly PortableName[],
): Promise<void> {
  if (populated.length === 0) return
  const views = await session.query<PortableName & { qualified: string }>(`
    with recursive own_view as (select * from (${relationsAt(session.record, ['m'])}) as c where own), reads(view, source) as (
      select oid, oid from own_view
      union select view, refobjid from reads join pg_rewrite r on ev_class = source
      join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid and refclassid = 'pg_class'::regclass
    )
    select schema, relname::text as name, qualified from own_view
    order by (select count(*) from reads where view = own_view.oid and source in (select oid from own_view)), oid`)
  const wanted = new Set(populated.map(keyOf))
  for (const view of views.filter((each) => wanted.has(keyOf(each)))) {
    const error = await tryRunning(session, [`refresh materialized view ${view.qualified}`])
    if (error)
      warn(
        `The materialized view ${showName(view)} could not be computed again: ${error.message}. Refresh it once that is mended.`,
      )
  }
}

/** Without this, the tenant's queries would be planned for empty tables until autovacuum comes round. */
export async function analyzeOwnTables(session: AdminSession): Promise<void> {
  await analyzeWhere(session, `relkind in ('r', 'p') and own and not relispartition`)
}

export async function analyzeTables(session: AdminSession, tables: readonly { oid: string }[]): Promise<void> {
  await analyzeWhere(session, `oid = any(${oidArray(tables)})`)
}

async function analyzeWhere(session: AdminSession, condition: string): Promise<void> {
  // With a list of columns, the expressions of indexes are left out.
  const tables = await session.query<{ qualified: string }>(`
    select qualified || case when exists (
        select from pg_index i
        where indrelid = any(c.oid || array(select relid::oid from pg_partition_tree(c.oid))) and ${RUNS_USERS_CODE})
      then (select format(' (%s)', string_agg(quote_ident(attname), ',')) from pg_attribute
        where attrelid = c.oid and attnum > 0 and not attisdropped)
      else '' end as qualified
    from (${relationsAt(session.record)}) as c where ${condition}`)
  if (tables.length > 0) await session.query(`analyze ${tables.map(({ qualified }) => qualified).join()}`)
}
