import { type Span, type TokenList, words } from '../../sql/token-list.js'
import { isCatalogSchema, scopedCatalog } from './catalogs.js'
import type { Findings } from './edits.js'

const NO_ALIAS = words(`where join inner left right full cross natural on using group order having limit offset fetch
  for union intersect except window into loop then returning with when tablesample`)
const STARTS_A_FROM_LIST = words('from join using')
const STARTS_ANOTHER_LIST = words('select perform where by set returning values into ;')
const BY_OID = /^(?:to_)?reg(?:class|type|proc|procedure|namespace)$/

interface Mention extends Span {
  schema: string
  name: string
}

/**
 * Finds where a clause reads system catalogs, and gives whether it does. Each is replaced by a subquery of the tenant's
 * own rows, unless the clause is `stored` in a view or a function, which must keep the text that its author wrote.
 */
export function findLookups(list: TokenList, clause: Span, stored: boolean, found: Findings): boolean {
  let reads = false
  let written: string | undefined
  for (let at = clause.from; at < clause.to; at++) {
    const mention = mentionAt(list, at)
    if (mention === undefined) continue
    const { from, to, schema, name } = mention
    const subquery = scopedCatalog(schema, name)
    if (subquery === undefined) continue
    at = to - 1
    if (list.word(to) === '.') {
      // The subquery has the catalog's name, but no schema.
      const isColumn = to - from > 1 && list.phrase(to + 2, 2) !== '% type'
      if (isColumn && !stored) found.edits.push({ ...list.range(mention), write: () => name })
    } else if (list.word(from - 1) === 'update' || list.phrase(from - 2, 2) === 'delete from') written = name
    else if (isInFromList(list, from)) {
      reads = true
      const alias = list.name(to) !== undefined && !NO_ALIAS.has(list.word(to)) ? '' : ` as ${name}`
      const span = { from: list.word(from - 1) === 'only' ? from - 1 : from, to }
      if (!stored) found.edits.push({ ...list.range(span), write: (place) => subquery(place) + alias })
    }
  }
  if (written !== undefined && !reads && !list.some(clause, (at) => BY_OID.test(list.word(at)))) {
    found.problems.push(
      `It writes to the system catalog ${written}, which holds every tenant's objects. Pick the object by its oid, as in enumtypid = 'mood'::regtype.`,
    )
  }
  found.looksUp ||= reads
  return reads
}

/** Whether SQL that is put together at run time takes a catalog's name from another piece than its FROM. */
export function hasLooseCatalog(list: TokenList): boolean {
  const first = mentionAt(list, 0)
  if (first && list.word(first.to) !== '.' && scopedCatalog(first.schema, first.name)) return true
  const isOpen = (at: number) => at >= list.length || list.is(at, '%', '_')
  return list.tokens.some((_, at) => isCatalogSchema(list.name(at)) && list.word(at + 1) === '.' && isOpen(at + 2))
}

function mentionAt(list: TokenList, at: number): Mention | undefined {
  const first = list.name(at)
  if (first === undefined || list.word(at - 1) === '.') return undefined
  if (!isCatalogSchema(first)) return { from: at, to: at + 1, schema: 'pg_catalog', name: first }
  const name = list.word(at + 1) === '.' ? list.name(at + 2) : undefined
  return name === undefined ? undefined : { from: at, to: at + 3, schema: first, name }
}

function isInFromList(list: TokenList, index: number): boolean {
  const before = list.word(index - 1)
  if (before === '(' || before === 'only') return isInFromList(list, index - 1)
  if (before !== ',') return STARTS_A_FROM_LIST.has(before) && list.word(index - 2) !== 'distinct'
  for (let at = index - 2; at > list.parent(index); at = Math.min(at, list.partner(at)) - 1) {
    if (STARTS_A_FROM_LIST.has(list.word(at))) return true
    if (STARTS_ANOTHER_LIST.has(list.word(at))) return false
  }
  return false
}
