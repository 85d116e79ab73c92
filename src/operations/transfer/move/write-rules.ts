import type { AdminSession } from '../../../postgres/admin-session.js'
import { barringPolicy, EVERY_ACCESS, hasAdmittingPolicy } from '../../../postgres/policies.js'
import { oidArray, withPartitions } from '../../../postgres/predicates.js'
import { unbindUnchecked } from '../load/own-tables.js'
import { silenceTriggers } from '../load/shared-triggers.js'
import { isBesideRows } from '../place/tables.js'
import { type CarriedTable, collateClause, operatorName } from './carried-tables.js'

/** What a round must heed when it writes to one table at the new place. */
export interface WriteRules {
  /** The columns that no UPDATE may change: those that a foreign key refers to, and identities. Null stands for any. */
  fixed: (string | null)[]
  /** The same for the columns of unique and exclusion indexes, whose values rows may have swapped. */
  unique: (string | null)[]
  /** The foreign keys that refer to it, each with the oid of its table. */
  references: { child: string; columns: { parent: string; equals: string; child: string; collate: string }[] }[]
  /** As errors name the table and its partitions: a schema and a name. */
  names: [string, string][]
  /** A rule of a shared table that would act on an UPDATE or a DELETE. */
  rule: string | null
}

/** Gives the rules in the order of the tables. */
export async function readWriteRules(session: AdminSession, tables: readonly CarriedTable[]): Promise<WriteRules[]> {
  // A generated column may change with any other.
  const columns = (condition: string) => `array(
    select distinct case attgenerated when '' then attname::text end from pg_attribute
    where attrelid = any(parts) and attnum > 0 and not attisdropped and (${condition}))`
  const nameOf = (table: string, number: string) =>
    `(select attname from pg_attribute where attrelid = ${table} and attnum = ${number})`
  const found = await session.select<WriteRules>(`
    with referring as materialized (select * from pg_constraint where contype = 'f')
    select ${columns(`attidentity = 'a' or (attrelid, attnum) in (
        select confrelid, unnest(confkey) from referring where confrelid = any(parts))`)} as fixed,
      ${columns(`exists (
        select from pg_index where indrelid = attrelid and (indisunique or indisexclusion)
          and (attnum = any(indkey) or indexprs is not null or indpred is not null))`)} as unique,
      array(
        select json_build_object('child', coalesce(pg_partition_root(conrelid)::oid, conrelid)::text, 'columns', array(
          select json_build_object('parent', ${nameOf('confrelid', 'confkey[at]')}, 'child', ${nameOf('conrelid', 'conkey[at]')},
            'equals', ${operatorName('conpfeqop[at]')}, 'collate', ${collateClause(`(
              select case when collisdeterministic then referrer.attcollation else l.oid end
              from pg_attribute referred join pg_collation l on l.oid = referred.attcollation, pg_attribute referrer
              where (referred.attrelid, referred.attnum, referrer.attrelid, referrer.attnum) = (confrelid, confkey[at], conrelid, conkey[at]))`)})
          from generate_subscripts(conkey, 1) as at))
        from referring where confrelid = any(parts) and conparentid = 0
      ) as references,
      array(
        select json_build_array(nspname, relname) from pg_class c join pg_namespace n on n.oid = relnamespace
        where c.oid = any(parts)
      ) as names,
      (select min(rulename::text) from pg_rewrite
        where ev_class = root and ev_type in ('2', '4') and ev_enabled in ('O', 'A')) as rule
    from unnest(${oidArray(tables.map(({ to }) => to.table))}) with ordinality as listed(root, position),
      lateral (select root || array(select relid::oid from pg_partition_tree(root)) as parts offset 0) as tree
    order by position`)

  const isBeside = await isBesideRows(session)
  return found.map((rules, index) => {
    const table = tables[index]?.to.table
    if (table === undefined) return rules
    const { holding, isFiltered, policies, column } = table
    // A load makes sure that it may insert and delete, which is enough for a round too.
    const mayUpdate = EVERY_ACCESS.every(
      (access) => hasAdmittingPolicy(policies, access, column) && !barringPolicy(policies, access, column),
    )
    const isPoliced = isFiltered && (holding === 'rows' || isBeside)
    return {
      ...rules,
      fixed: isPoliced && !mayUpdate ? [null] : rules.fixed,
      rule: holding === 'own' ? null : rules.rule,
    }
  })
}

/**
 * Takes away what would hinder a round in the tenant's own tables, and gives the function that puts it back. Both happen
 * in the round's transaction. This takes every lock that is needed, and putting back scans no table.
 */
export async function loosen(session: AdminSession, tables: readonly CarriedTable[]): Promise<() => Promise<void>> {
  const written = tables.filter(({ isExpected }) => !isExpected).map(({ to }) => to.table)
  const own = written.filter(({ holding }) => holding === 'own')
  const unsilence = await silenceTriggers(
    session,
    written.filter(({ holding }) => holding !== 'rows'),
  )
  const rebind = await unbindUnchecked(session, own)
  const steps = await session.select<{ remove: string; restore: string }>(`
    with own as (select *, oid::regclass as name from pg_class where oid in (${withPartitions(own)}))
    select format('alter table %s disable rule %I', name, rulename) as remove,
      format('alter table %s enable %s rule %I', name, case ev_enabled when 'A' then 'always' end, rulename) as restore
    from own join pg_rewrite on ev_class = own.oid where ev_enabled in ('O', 'A')
    union all
    select format('alter table %s replica identity full', name), format('alter table %s replica identity default', name)
    from own where relkind = 'r' and relreplident = 'd' and pg_get_replica_identity_index(oid) is null
      and exists (select from pg_publication where pubupdate or pubdelete)
    union all
    select format('alter table %s no force row level security', name), format('alter table %s force row level security', name)
    from own where relforcerowsecurity and ${!(await isBesideRows(session))}`)
  await session.run(steps.map(({ remove }) => remove))
  return async () => {
    await session.run(steps.map(({ restore }) => restore))
    await rebind()
    await unsilence()
  }
}
