import { quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { CLOSING_POLICY, COMPANION_POLICY, OWN_PREFIX } from '../../../postgres/markers.js'
import { isImplied, isOfExtension, withPartitions } from '../../../postgres/predicates.js'
import { type NamedObject, showName } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { relationsAt, schemasAt } from './relations.js'

const MOST_NAMED = 20

/** What the place has besides these tables and their rows. `used` tells what a copy of the tenant should have too. */
function objectsAt(session: AdminSession, tables: readonly { oid: string }[]) {
  const { record } = session
  // A row tenant has no schema of its own, and uses what is in the default one.
  const isUsed = '(own or schema is null)'
  return session.query<NamedObject & { used: boolean }>(`
    with relation as (${relationsAt(record, ['r', 'p', 'm', 'S', 'v', 'f'])}), listed as (
      select * from relation where oid in (${withPartitions(tables)}) or relkind = 'm' and ${isUsed}
    ), part(kind, relid, name) as (
      select 'index', indrelid, (select relname from pg_class where oid = indexrelid) from pg_index
      where indrelid in (select oid from listed) and indisvalid and not ${isImplied('pg_class', 'indexrelid')}
      union all select 'constraint', conrelid, conname from pg_constraint
      where conrelid in (select oid from listed) and contype not in ('n', 't') and conislocal and conparentid::int8 = 0
      union all select 'trigger', tgrelid, tgname from pg_trigger t
      where tgrelid in (select oid from listed) and not tgisinternal and not ${isImplied('pg_trigger', 't.oid')}
      union all select 'policy', polrelid, polname from pg_policy
      where polrelid in (select oid from listed) and polname not in ('${CLOSING_POLICY}', '${COMPANION_POLICY}')
    )
    select * from (
      select kind, schema, relname::text as "table", name::text, true as used from part join listed on oid = relid
      union all select 'partition', schema, null, relname::text, true from listed where relispartition
      union all select case relkind when 'v' then 'view' when 'm' then 'materialized view' when 'S' then 'sequence'
        else 'foreign table' end, schema, null, relname::text,
        ${isUsed} and not exists (
          select from pg_depend where classid = 'pg_class'::regclass and objid = relation.oid and deptype in ('a', 'i'))
      from relation where relkind not in ('r', 'p')
      union all select distinct 'function', schema, null, proname::text, ${isUsed}
      from pg_proc p join (${schemasAt(record)}) as n on space = pronamespace where not ${isOfExtension('pg_proc', 'p.oid')}
      union all select 'extension', null, null, extname::text, ${record.isolation === 'database'} from pg_extension
    ) as found where not starts_with(name, '${OWN_PREFIX}') order by 1, 2, 3, 4`)
}

/** What a copy of these tables needs the migrations to make, since only rows are copied. */
export async function readObjects(session: AdminSession, tables: readonly { oid: string }[]): Promise<NamedObject[]> {
  return (await objectsAt(session, tables)).flatMap(({ used, ...object }) => (used ? object : []))
}

/** Names what was made by hand or at run time at the source, and so does not come along. */
export async function warnOfMissingObjects(
  { warn }: Transfer,
  session: AdminSession,
  wanted: readonly NamedObject[],
  tables: readonly { oid: string }[],
): Promise<void> {
  const keyOf = ({ kind, schema, table, name }: NamedObject) => JSON.stringify([kind, schema, table, name])
  const here = new Set((await objectsAt(session, tables)).map(keyOf))
  const missing = wanted.filter((object) => !here.has(keyOf(object)))
  if (missing.length === 0) return
  const shown = missing.slice(0, MOST_NAMED).map(({ kind, schema, table, name }) => {
    if (table === null) return `${kind} ${showName({ schema, name })}`
    return `${kind} ${quote(name)} on ${showName({ schema, name: table })}`
  })
  const more = missing.length > MOST_NAMED ? ` and ${missing.length - MOST_NAMED} more` : ''
  warn(
    `The migrations don't make these, so the new place lacks them: ${shown.join(', ')}${more}. Add a migration that makes them, or make them there by hand.`,
  )
}
