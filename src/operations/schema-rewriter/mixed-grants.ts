import { type Span, TokenList, words } from '../../sql/token-list.js'
import { findSubjects, otherSchema } from './subjects.js'

const KINDS = words('table sequence function procedure routine type domain schema')

/**
 * A GRANT or REVOKE on both the tenant's objects and shared ones, as a statement for each kind: one is run for every
 * tenant, and the other once. Any other statement gives none.
 */
export function splitMixedGrant(sql: string, list: TokenList): string[] | undefined {
  if (!list.is(0, 'grant', 'revoke')) return undefined
  const on = list.find(list.all, 'on')
  const to = list.outer(list.all).findLast((at) => list.word(at) === (list.word(0) === 'grant' ? 'to' : 'from'))
  if (on === undefined || to === undefined) return undefined
  const isKind = KINDS.has(list.word(on + 1)) && !list.is(on + 2, ',', '.')
  const from = on + (list.word(on + 1) === 'all' ? 5 : isKind ? 2 : 1)
  if (from >= to) return undefined

  const items = list.split({ from, to })
  const shared = items.filter((item) =>
    findSubjects(new TokenList([...list.tokens.slice(0, from), ...list.slice(item).tokens])).some(otherSchema),
  )
  if (shared.length === 0 || shared.length === items.length) return undefined
  const textOf = (span: Span) => list.writtenIn(sql, span)
  return [items.filter((item) => !shared.includes(item)), shared].map(
    (some) =>
      `${textOf({ from: 0, to: from })} ${some.map(textOf).join(', ')} ${textOf({ from: to, to: list.length })}`,
  )
}
