/*
 * The driver reads a database's types once, when a connection opens, and gives an array of any newer type as text.
 * Connections outlive migrations, and each new `schema` tenant brings enums of its own. So such a type is looked up when
 * a result first has it, and the rows are mended. The statement itself is not sent again.
 */

import type { Row, RowList } from 'postgres'
import { selectOn } from '../../postgres/select.js'
import type { Connection } from '../pool/connection.js'
import { readDelimiters, wantsDelimiters } from './array-delimiters.js'
import { UNKNOWN_TYPE } from './parameters.js'
import type { RowArrays } from './statement.js'

export type Result = RowList<Row[]>

interface CatalogType {
  oid: number
  /** The type under a domain, and the type of an array's items. Otherwise 0. */
  base: number
  item: number
  delimiter: string
}

/** Every type below this is built into Postgres, and the driver knows it. */
const FIRST_OWN_TYPE = 16384
/** Of an array's text, with the bounds of all its dimensions. */
const LONGEST_START = 160
const asText: Parser = (text) => text

/** For each connection, the types that have been looked up. One that is no array has no parser. */
const lookedUp = new WeakMap<Connection, Map<number, Parser | undefined>>()

/** Whether the result has a column that may be an array, and that the driver has left as text, or a parameter was one. */
export function hasUnreadArrays(connection: Connection, result: Result, arrays: RowArrays): boolean {
  const { columns } = result
  for (let index = 0; columns && index < columns.length; index++) {
    if ((columns[index]?.type ?? 0) >= FIRST_OWN_TYPE && isUnread(connection, result, index, arrays)) return true
  }
  return wantsDelimiters(connection.sql)
}

/** Call while the connection is still held. */
export async function readArrays(connection: Connection, result: Result, arrays: RowArrays): Promise<Result> {
  const known = lookedUp.get(connection) ?? new Map<number, Parser | undefined>()
  lookedUp.set(connection, known)
  if (wantsDelimiters(connection.sql)) await readDelimiters(connection.sql, selectThrough(connection))
  for (const [index, { type, name }] of (result.columns ?? []).entries()) {
    if (type < FIRST_OWN_TYPE || !isUnread(connection, result, index, arrays)) continue
    const parse = known.get(type) ?? (await lookUp(connection, type, known))
    if (!parse) continue
    if (arrays === 'raw') {
      // Whoever decodes the bytes does so with the column's parser.
      result.columns = result.columns.map((column, at) => (at === index ? { ...column, parser: parse } : column))
      continue
    }
    const key = arrays ? index : name
    for (const row of result) if (typeof row[key] === 'string') row[key] = parse(row[key])
  }
  return result
}

function isUnread(connection: Connection, result: Result, index: number, arrays: RowArrays): boolean {
  const { columns } = result
  const column = columns[index]
  if (!column) return false
  const key = arrays ? index : column.name
  const value: unknown = result.find((row) => row?.[key] !== null)?.[key]
  const text = arrays === 'raw' && Buffer.isBuffer(value) ? value.toString('latin1', 0, LONGEST_START) : value
  if (typeof text !== 'string' || !ARRAY_START.test(text)) return false
  // Of two columns with one name, a row has only the last.
  if (!arrays && columns.some(({ name }, other) => other > index && name === column.name)) return false
  const { fetch_types, parsers } = connection.sql.options
  const known = lookedUp.get(connection)
  if (fetch_types === false || (known?.has(column.type) && !known.get(column.type))) return false
  return !column.parser || column.parser === parsers[UNKNOWN_TYPE]
}

const selectThrough = (connection: Connection) =>
  selectOn(connection.sql, (query) => {
    connection.running = query
  })

async function lookUp(connection: Connection, oid: number, known: Map<number, Parser | undefined>) {
  const select = selectThrough(connection)
  const types = await select<CatalogType>(`
    with recursive parts as (
      select oid, typbasetype, typelem, typcategory, typdelim from pg_catalog.pg_type where oid = ${oid}
      union
      select t.oid, t.typbasetype, t.typelem, t.typcategory, t.typdelim
      from parts join pg_catalog.pg_type t on t.oid in (parts.typbasetype, parts.typelem) and t.oid >= ${FIRST_OWN_TYPE}
    )
    select oid::int8, typbasetype::int8 as base, case typcategory when 'A' then typelem::int8 else 0 end as item,
      typdelim as delimiter
    from parts`)
  if (types.length === 0) return lookUpPastSnapshot(select, oid)

  const { parsers } = connection.sql.options
  const parserOf = (wanted: number): Parser => {
    const type = types.find((each) => each.oid === wanted)
    if (type?.base) return parserOf(type.base)
    return type?.item ? arrayParser(parserOf(type.item), type.delimiter) : (parsers[wanted] ?? asText)
  }
  const parse = types.some((type) => type.oid === oid && type.item) ? parserOf(oid) : undefined
  known.set(oid, parse)
  if (parse) parsers[oid] = parse
  return parse
}

/** A transaction's snapshot may be older than the type. `format_type` sees it all the same, but not what it is made of. */
async function lookUpPastSnapshot(select: ReturnType<typeof selectOn>, oid: number): Promise<Parser | undefined> {
  const [type] = await select<{ name: string }>(`select pg_catalog.format_type(${oid}, null) as name`)
  return type?.name.endsWith('[]') ? arrayParser(asText, ',') : undefined
}

export type Parser = (text: string) => unknown

/** How Postgres starts an array: with its bounds first, if they don't begin at 1. */
const ARRAY_START = /^(?:(?:\[-?\d+:-?\d+\])+=)?\{/

/** Reads arrays as Postgres prints them. `delimiter` is the item type's own, which is a comma for nearly all. */
export function arrayParser(parseItem: Parser, delimiter: string): Parser {
  const mark = `\\u{${delimiter.charCodeAt(0).toString(16)}}`
  const pieces = new RegExp(`[{}]|"[^"\\\\]*(?:\\\\.[^"\\\\]*)*"|[^{}"${mark}]+`, 'gsu')
  return (text) => {
    const outermost: unknown[] = []
    const open = [outermost]
    for (const [piece] of text.slice(text.indexOf('{')).matchAll(pieces)) {
      const items = open.at(-1)
      if (piece === '{') {
        const inner: unknown[] = []
        items?.push(inner)
        open.push(inner)
      } else if (piece === '}') open.pop()
      else if (piece === 'NULL') items?.push(null)
      else items?.push(parseItem(piece.startsWith('"') ? piece.slice(1, -1).replace(/\\(.)/gs, '$1') : piece))
    }
    return outermost[0]
  }
}
