import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { markName, OWN_PREFIX } from '../../../postgres/markers.js'
import { oidArray } from '../../../postgres/predicates.js'
import { quoteName } from '../../../sql/quoting.js'
import { logAt } from '../fence/fence.js'
import { populatedViewsAt, relationsAt } from '../place/relations.js'
import type { PortableName } from '../tenant-copy.js'
import { type CarriedTable, hasKey, imageOf, keyNames, valuesIn } from './carried-tables.js'
import { isLeased, loggedColumns, triggerPrefix } from './change-log.js'

/** The old place as one snapshot sees it, with fingerprints of all that can change its rows and fire no trigger. */
export interface SourceState {
  /** As `txid_current_snapshot` writes it. */
  snapshot: string
  /** The tables' columns, enum labels and partitions. The copy is only good for the shape that it was made of. */
  shape: string
  /** The policies that the rows are read through, the state of our triggers, and which other tables there are. */
  guards: string
  /** For each table, its files and its log's triggers, which TRUNCATE and DISABLE TRIGGER change. Null if it is not logged. */
  files: (string | null)[]
  /** The materialized views that hold rows. */
  views: PortableName[]
}

/** The transaction must have locked the tables before it took its snapshot. */
export async function readState(session: AdminSession, move: string, tables: readonly CarriedTable[]) {
  const ofLog = `starts_with(tgname, '${triggerPrefix(session, move)}')`
  const [state] = await session.select<SourceState & { isLeased: boolean }>(`
    with part as (
      select position, c.oid, relfilenode, relrowsecurity, relforcerowsecurity, relowner
      from unnest(${oidArray(tables.map(({ from }) => from.table))}) with ordinality as root(oid, position)
      cross join lateral (select root.oid union select relid::oid from pg_partition_tree(root.oid)) as tree(oid)
      left join pg_class c on c.oid = tree.oid
    )
    select txid_current_snapshot()::text as snapshot, ${isLeased(move)} as "isLeased",
      (select md5(array_agg(row(oid, array(
        select row(attnum, attname, atttypid, atttypmod, attgenerated, array(
          select enumlabel from pg_enum where enumtypid in (atttypid, typelem, typbasetype) order by oid))
        from pg_attribute left join pg_type t on t.oid = atttypid
        where attrelid = part.oid and attnum > 0 order by attnum)) order by oid)::text) from part) as shape,
      md5(concat(
        (select array_agg(row(relrowsecurity, relforcerowsecurity, relowner,
          array(select row(p.oid, p.xmin) from pg_policy p where polrelid = part.oid order by p.oid),
          array(select row(t.oid, tgenabled) from pg_trigger t
            where tgrelid = part.oid and (${ofLog} or starts_with(tgname, '${markName(session.record)}')) order by t.oid)
        ) order by oid) from part),
        (select array_agg(oid order by oid) from (${relationsAt(session.record, ['r', 'p'])}) as c where not relispartition)
      )) as guards,
      array(
        select case when bool_and(count = 2) then string_agg(concat(relfilenode, ':', versions), ',' order by oid) end
        from part, lateral (
          select count(*), string_agg(t.xmin::text, '.' order by t.oid) as versions
          from pg_trigger t where tgrelid = part.oid and ${ofLog} and tgenabled = 'A') as triggers
        group by position order by position
      ) as files,
      array(select to_json(v) from (${populatedViewsAt(session.record)}) as v) as views`)
  if (state?.isLeased) return state
  throw new ProvisioningFailed(
    'The move lost its connection to the old place, or was silent for too long, so its log of changes has a gap. Try again.',
  )
}

/** A condition on the log: the entry's transaction had not committed when `snapshot` was taken. */
function isUnseenBy(snapshot: string): string {
  const [, next, running] = snapshot.split(':')
  return `(xid >= ${next} or xid = any('{${running}}'::bigint[]))`
}

/** By the index of a table, how many entries this snapshot sees that the earlier one did not. */
export async function countChanges(session: AdminSession, since: SourceState): Promise<Map<number, number>> {
  const counts = await session.select<{ relation: number; count: number }>(
    `select relation, count(*) from ${logAt(session.record)} where ${isUnseenBy(since.snapshot)} group by 1`,
  )
  return new Map(counts.map(({ relation, count }) => [relation, count]))
}

/**
 * The changes as COPY text. For a table with a key, each line has a key and the row that has it now, if any. For another,
 * each has a row and how many more of it there are now. Of a table that is read `whole`, every row is sent.
 */
export function streamChanges(
  session: AdminSession,
  since: SourceState,
  changed: readonly CarriedTable[],
  whole: readonly CarriedTable[],
): AsyncIterable<Buffer> {
  const parts = [...changed.map(loggedRows), ...whole.map(allRows)]
  return session.copyOut(`copy (
    with ${ENTRIES} as (select relation, sign, image from ${logAt(session.record)} where ${isUnseenBy(since.snapshot)})
    ${parts.join(' union all ')}) to stdout`)
}

const ENTRIES = `${OWN_PREFIX}entries`
const NET = `${OWN_PREFIX}net`

function loggedRows(table: CarriedTable): string {
  const { index, from, columns } = table
  const logged = loggedColumns(table)
  const names = logged.map(quoteName)
  const entries = `(
    select ${['net', ...valuesIn(from, 'image', logged)].join()}
    from (select image, sum(sign) as net from ${ENTRIES} where relation = ${index} group by 1) as netted offset 0
  ) as e(${[NET, ...names].join()})`
  const image = imageOf(from, 'e', logged)
  if (from.key.length === 0) return `select ${index}, ${NET}, null::text[], ${image} from ${entries} where ${NET} <> 0`
  const values = names.map((name) => `e.${name}`)
  const row = `select ${imageOf(from, 'r', columns)} from ${from.rows} as r where ${hasKey(from, 'r', values, image)}`
  return `select ${index}, 1, ${image}, (${row}) from ${entries}`
}

const allRows = ({ index, from, columns }: CarriedTable) =>
  `select ${index}, 1, ${imageOf(from, 'r', keyNames(from))}, ${imageOf(from, 'r', columns)} from ${from.rows} as r`
