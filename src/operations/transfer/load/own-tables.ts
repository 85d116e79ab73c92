import type { AdminSession } from '../../../postgres/admin-session.js'
import { OWN_PREFIX } from '../../../postgres/markers.js'
import { withPartitions } from '../../../postgres/predicates.js'
import { relationsAt } from '../place/relations.js'
import type { PlaceTable } from '../place/tables.js'
import { keyOf, type PortableName } from '../tenant-copy.js'

const TRIGGER_PHASE = 3

/** An SQL expression on pg_trigger `t`: the statement that gives the trigger its present state. */
export const TRIGGER_STATE = `format('alter table %s %s trigger %I', t.tgrelid::regclass,
  case t.tgenabled when 'O' then 'enable' when 'A' then 'enable always' when 'R' then 'enable replica' else 'disable' end, t.tgname)`

/**
 * Takes away what would hinder or slow a load of tables that no other tenant uses: forced row security, triggers, the
 * foreign keys among them, checks that old rows need not meet, and indexes. Gives the statements that put it all
 * back, which checks every key in bulk. Both happen in the load's transaction, so nobody sees the tables without them.
 * If the tables must `stayReadable`, only the triggers go.
 */
export async function unbindOwnTables(
  session: AdminSession,
  tables: readonly PlaceTable[],
  stayReadable: boolean,
): Promise<string[]> {
  if (tables.length === 0) return []
  const found = await session.query<{ phase: number; remove: string; restore: string }>(`
    with own(oid) as (${withPartitions(tables)}), plain_index as (
      select i.indexrelid as oid, k.oid as key from own join pg_index i on i.indrelid = own.oid
      join pg_class c on c.oid = i.indexrelid
      left join pg_constraint k on k.conindid = c.oid and k.contype in ('p', 'u', 'x')
      -- Only those that their definition brings back whole, and that nothing needs but the keys which go too.
      where c.relkind = 'i' and not c.relispartition and c.reltablespace = 0 and c.reloptions is null and i.indisvalid
        and not (i.indisclustered or i.indisreplident) and obj_description(c.oid, 'pg_class') is null
        and not exists (select from pg_attribute where attrelid = c.oid and attstattarget >= 0)
        and not exists (select from pg_depend where refclassid = 'pg_constraint'::regclass and refobjid = k.oid and deptype = 'n')
        and not exists (select from pg_constraint where conindid = c.oid and contype = 'f' and conrelid not in (select oid from own))
    )
    select 1 as phase, oid, format('drop index %s', oid::regclass) as remove, pg_get_indexdef(oid) as restore
    from plain_index where key is null
    union all
    select case k.contype when 'f' then 2 else 1 end, k.oid, format('alter table %s drop constraint %I', k.conrelid::regclass, k.conname),
      format('alter table %1$s add constraint %2$I %3$s; comment on constraint %2$I on %1$s is %4$L',
        k.conrelid::regclass, k.conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint'))
    from own join pg_constraint k on k.conrelid = own.oid
    where k.conparentid = 0 and k.coninhcount = 0 and (k.oid in (select key from plain_index)
      or k.contype = 'f' and k.confrelid in (select oid from own) or k.contype = 'c' and not k.convalidated)
    union all
    select ${TRIGGER_PHASE}, t.oid, format('alter table %s disable trigger %I', t.tgrelid::regclass, t.tgname), ${TRIGGER_STATE}
    from own join pg_trigger t on t.tgrelid = own.oid
    where not t.tgisinternal and not starts_with(t.tgname, '${OWN_PREFIX}')
    union all
    select 4, c.oid, format('alter table %s no force row level security', c.oid::regclass),
      format('alter table %s force row level security', c.oid::regclass)
    from own join pg_class c on c.oid = own.oid where c.relforcerowsecurity
    order by 1, 2`)
  const steps = found.filter(({ phase }) => !stayReadable || phase === TRIGGER_PHASE)
  await session.run(steps.map(({ remove }) => remove).reverse())
  return steps.map(({ restore }) => restore)
}

/** Refreshes the tenant's materialized views that held rows at the source, each after those that it reads. */
export async function refreshViews(session: AdminSession, populated: readonly PortableName[]): Promise<void> {
  const views = await session.query<PortableName & { qualified: string }>(`
    with recursive own_view as (select * from (${relationsAt(session.record, ['m'])}) as c where own), reads(view, source) as (
      select oid, oid from own_view
      union select view, refobjid from reads join pg_rewrite r on ev_class = source
      join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid and refclassid = 'pg_class'::regclass
    )
    select schema, relname::text as name, qualified from own_view
    order by (select count(*) from reads where view = own_view.oid and source in (select oid from own_view)), oid`)
  const wanted = new Set(populated.map(keyOf))
  await session.run(
    views.filter((view) => wanted.has(keyOf(view))).map(({ qualified }) => `refresh materialized view ${qualified}`),
  )
}

/** Without this, the tenant's queries would be planned for empty tables until autovacuum comes round. */
export async function analyzeOwnTables(session: AdminSession): Promise<void> {
  const tables = await session.query<{ qualified: string }>(
    `select qualified from (${relationsAt(session.record)}) as c where relkind in ('r', 'p') and own and not relispartition`,
  )
  if (tables.length > 0) await session.query(`analyze ${tables.map(({ qualified }) => qualified).join()}`)
}
