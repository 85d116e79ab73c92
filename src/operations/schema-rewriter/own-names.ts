import { BEFORE_SCHEMA } from '../../sql/object-names.js'
import { quoteName } from '../../sql/quoting.js'
import type { Span, TokenList } from '../../sql/token-list.js'
import { type Findings, ownPath, sharedPath, type TenantPlace } from './edits.js'

const IF_EXISTS =
  /^(?:drop|alter) (?:(?:materialized|foreign) )?(?:table|view|index|sequence|type|domain|function|procedure|routine) (?:concurrently )?if exists (?:only )?/
const ON_A_TABLE = /^drop (?:trigger|policy|rule) if exists \S+ on /

/** Makes the schema `public`, and drizzle's ledger, mean the tenant's own wherever a clause names them. */
export function findOwnNames(list: TokenList, clause: Span, found: Findings): void {
  for (let at = clause.from; at < clause.to; at++) {
    const name = list.word(at + 1) === '.' ? list.name(at + 2) : undefined
    const isLedger = list.name(at) === 'drizzle' && name === '__drizzle_migrations'
    if (!isLedger && !(list.name(at) === 'public' && isSchemaName(list, at))) continue
    const isOperator = list.phrase(at - 2, 2) === 'operator ('
    const write = ({ schema, sharedSchemas, extensionNames }: TenantPlace) => {
      const ofExtension = isOperator ? sharedSchemas.includes('public') : extensionNames.has(name ?? '')
      return ofExtension ? undefined : quoteName(schema)
    }
    found.edits.push({ ...list.range(at), name, write })
    found.namesOwn = true
  }
}

function isSchemaName(list: TokenList, index: number): boolean {
  if (list.word(index + 1) === '.' && list.word(index - 1) !== '.') return true
  if (list.word(index - 1) === 'schema') return BEFORE_SCHEMA.has(list.word(index - 2))
  if (list.word(index - 1) === 'exists') return list.word(index - 4) === 'schema'
  // As in `GRANT USAGE ON SCHEMA reference, public`.
  let at = index
  while (list.word(at - 1) === ',' && list.name(at - 2) !== undefined) at -= 2
  return at < index && /^(?:on|in) schema$/.test(list.phrase(at - 2, 2))
}

/** Keeps `DROP … IF EXISTS` from finding a shared schema's object when the tenant has none of that name. */
export function findOptionalNames(list: TokenList, clause: Span, found: Findings): void {
  const head = `${list.phrase(clause.from, 8)} `
  const matched = (IF_EXISTS.exec(head) ?? ON_A_TABLE.exec(head))?.[0]
  if (matched === undefined) return
  const from = clause.from + matched.split(' ').length - 1
  const isDrop = list.word(clause.from) === 'drop'
  const items = isDrop ? list.split({ from, to: clause.to }) : [{ from }]
  for (const item of items) qualifyIf(list, item.from, found, () => true)
}

/** Puts the tenant's schema before the name at `at`, where that has none and a shared schema has an object of that name. */
export function qualifyIf(list: TokenList, at: number, found: Findings, when: (place: TenantPlace) => boolean): void {
  const name = list.name(at)
  if (name === undefined || list.word(at + 1) === '.') return
  const { start } = list.range(at)
  const write = (place: TenantPlace) =>
    place.sharedNames.has(name) && when(place) ? `${quoteName(place.schema)}.` : undefined
  found.edits.push({ start, end: start, name, write })
}

/** Makes a CREATE EXTENSION inside a block install it once, where every tenant finds it. */
export function shareExtension(list: TokenList, clause: Span, found: Findings): void {
  const { start, end } = list.range({ from: clause.from, to: clause.from + 2 })
  const ifMissing = list.word(clause.from + 2) === 'if' ? '' : ' if not exists'
  const last = list.range(clause).end
  found.installs = true
  found.edits.push(
    {
      start,
      end,
      write: (place) => `set local search_path to ${sharedPath(place) || "''"}; create extension${ifMissing}`,
    },
    { start: last, end: last, write: (place) => `; set local search_path to ${ownPath(place)}` },
  )
}
