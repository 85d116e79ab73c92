import type { AdminSession } from '../../../postgres/admin-session.js'
import { oidArray } from '../../../postgres/predicates.js'
import { quoteName, quoteText } from '../../../sql/quoting.js'
import type { TablePair } from '../load/match-tables.js'
import { isRewritten } from '../load/staging.js'
import { type PlaceTable, tenantRowsIn } from '../place/tables.js'
import { keyOf } from '../tenant-copy.js'

/*
 * A round sends a row as its image: an array with the text of each column, in the order of the copy. An image is the same
 * at both ends, so rows are compared as images, and never by an equality that takes two spellings for one value.
 */

interface KeyColumn {
  name: string
  /** The operator by which the key's index finds a value. */
  equals: string
  /** The index's collation as a clause, if it has one. Under an image's own collation the index would go unused. */
  collate: string
}

/** One end of a table that a move carries. */
export interface TableEnd {
  table: PlaceTable
  /** A subquery for the tenant's rows, which also gives `tableoid` and `ctid`. */
  rows: string
  /** By column, a type that takes any of its values whole: no domain, and no length. */
  types: Record<string, string>
  /** The columns that tell its rows apart. With none, equal rows are told apart only by their number. */
  key: KeyColumn[]
  /** Where a move changes the tenant's value, an image has the new one at both ends. */
  rewrite: { column: string; here: string; shown: string } | undefined
}

export interface CarriedTable {
  /** Stands for the table in the log, and on the way. */
  index: number
  pair: TablePair
  columns: string[]
  from: TableEnd
  to: TableEnd
  /** The table is shared at the new place, so its rows are not written there: they must be there already. */
  isExpected: boolean
}

/** The text of these is the same under every setting, and a cast gives it. */
const PLAIN_TYPES = new Set(['text', 'character varying', 'smallint', 'integer', 'bigint', 'numeric', 'uuid'])

export const isPlain = ({ types }: TableEnd, column: string) => PLAIN_TYPES.has(types[column] ?? '')

export const keyNames = ({ key }: TableEnd) => key.map(({ name }) => name)

/** An expression for these columns of `row` as an image. */
export function imageOf(end: TableEnd, row: string, columns: readonly string[]): string {
  const texts = columns.map((name) => {
    const value = `${row}.${quoteName(name)}`
    // A cast to text may trim a value, and IS NULL is also true of a composite value whose fields are null.
    const text = isPlain(end, name) ? `${value}::text` : `case when num_nulls(${value}) = 0 then concat(${value}) end`
    if (name !== end.rewrite?.column) return `${text} collate "C"`
    return `case when ${value} = ${quoteText(end.rewrite.here)} then ${quoteText(end.rewrite.shown)} else ${text} end collate "C"`
  })
  return `(array[${texts.join()}]::text[] collate "C")`
}

/** Expressions for the values in an image of these columns. */
export const valuesIn = ({ types }: TableEnd, image: string, columns: readonly string[]) =>
  columns.map((name, at) => `${image}[${at + 1}]::${types[name]}`)

/** A condition: `row` has exactly the key whose `values` and `image` are given. */
export function hasKey(end: TableEnd, row: string, values: readonly string[], image: string): string {
  const indexed = end.key.map(
    ({ name, equals, collate }, at) =>
      `${row}.${quoteName(name)}::${end.types[name]} ${equals} ${values[at]} ${collate}`,
  )
  return [...indexed, `${imageOf(end, row, keyNames(end))} = ${image}`].join(' and ')
}

interface Ends {
  source: AdminSession
  sourceTables: readonly PlaceTable[]
  target: AdminSession
}

export async function readCarriedTables(
  { source, sourceTables, target }: Ends,
  loaded: readonly TablePair[],
  expected: readonly TablePair[],
): Promise<CarriedTable[]> {
  const pairs = [...loaded, ...expected]
  const atSource = new Map(sourceTables.map((table) => [keyOf(table), table]))
  const origins = pairs.flatMap(({ from }) => atSource.get(keyOf(from)) ?? [])
  const targets = pairs.map(({ to }) => to)
  const [here, there] = await Promise.all([readKeys(source, origins), readKeys(target, targets)])

  return pairs.map((pair, index) => {
    const [origin, ours, theirs] = [origins[index], here[index], there[index]]
    if (!origin || !ours || !theirs) throw new Error(`The snapshot has no table ${keyOf(pair.from)}.`)
    const isExpected = index >= loaded.length
    const namesIn = (key: KeyColumn[]) => JSON.stringify(key.map(({ name }) => name))
    const common = ours.keys.map(namesIn).find((names) => theirs.keys.some((key) => namesIn(key) === names))
    const end = (session: AdminSession, table: PlaceTable, { types, keys }: Keys): TableEnd => ({
      table,
      rows: `(select tableoid, ctid, * from ${tenantRowsIn(session, table)})`,
      types,
      key: keys.find((key) => namesIn(key) === common) ?? [],
      rewrite:
        isRewritten(pair) && !isExpected
          ? { column: session.record.tenantColumn, here: session.record.tenantValue, shown: target.record.tenantValue }
          : undefined,
    })
    const columns = pair.from.columns.map(({ name }) => name)
    return { index, pair, columns, isExpected, from: end(source, origin, ours), to: end(target, pair.to, theirs) }
  })
}

interface Keys {
  types: Record<string, string>
  /** The primary key first, and then each unique index that could be one. */
  keys: KeyColumn[][]
}

/** An expression for the operator with this oid, as SQL names it whatever the search path. */
export const operatorName = (oid: string) => `(
  select format('operator(%I.%s)', nspname, oprname) from pg_operator o join pg_namespace s on s.oid = oprnamespace
  where o.oid = ${oid})`

/** The same for a COLLATE clause, which is empty if there is no such collation. */
export const collateClause = (oid: string) => `coalesce((
  select format('collate %I.%I', nspname, collname) from pg_collation named join pg_namespace s on s.oid = collnamespace
  where named.oid = ${oid}), '')`

function readKeys(session: AdminSession, tables: readonly PlaceTable[]): Promise<Keys[]> {
  return session.select<Keys>(`
    select (
      select coalesce(json_object_agg(attname, (
        with recursive under(type, depth) as (
          select atttypid, 0 union all select typbasetype, depth + 1 from under join pg_type on oid = type and typtype = 'd')
        select format_type(type, -1) from under order by depth desc limit 1)), '{}')
      from pg_attribute where attrelid = listed.oid and attnum > 0 and not attisdropped
    ) as types, array(
      select key.columns from pg_index, lateral (
        select json_agg(json_build_object('name', attname, 'equals', ${operatorName('amopopr')}, 'collate', ${collateClause('indcollation[at]')}) order by attname) as columns,
          count(*) as count
        from generate_series(0, indnkeyatts - 1) as at
        join pg_attribute on attrelid = indrelid and attnum = indkey[at] and attnotnull and attgenerated = ''
        join pg_opclass class on class.oid = indclass[at]
        join pg_amop on amopfamily = opcfamily and amoplefttype = opcintype and amoprighttype = opcintype and amopstrategy = 3
      ) as key
      where indrelid = listed.oid and indisunique and indisvalid and not indisexclusion and indpred is null
        and key.count = indnkeyatts and (indisprimary or not exists (
          select from pg_constraint where conrelid = indrelid and contype = 'n' and not convalidated))
      order by indisprimary desc, indexrelid
    ) as keys
    from unnest(${oidArray(tables)}) with ordinality as listed(oid, position) order by position`)
}
