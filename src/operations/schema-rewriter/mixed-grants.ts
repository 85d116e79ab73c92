import type { Token } from '../../sql/lexer.js'
import { TokenList, words } from '../../sql/token-list.js'
import { findSubjects, otherSchema } from './subjects.js'

const KINDS = words('table sequence function procedure routine type domain schema')

/**
 * A GRANT or REVOKE on both the tenant's objects and shared ones, as a statement for each kind: one is run for every
 * tenant, and the other once. Any other statement gives none.
 */
export function splitMixedGrant(sql: string, tokens: readonly Token[]): string[] | undefined {
  if (!['grant', 'revoke'].includes(tokens[0]?.value ?? '')) return undefined
  const list = new TokenList(tokens)
  const outer = list.outer({ from: 0, to: list.length })
  const on = outer.find((at) => list.word(at) === 'on')
  const to = outer.findLast((at) => list.word(at) === (list.word(0) === 'grant' ? 'to' : 'from'))
  if (on === undefined || to === undefined) return undefined
  const isKind = KINDS.has(list.word(on + 1)) && ![',', '.'].includes(list.word(on + 2))
  const from = on + (list.word(on + 1) === 'all' ? 5 : isKind ? 2 : 1)
  if (from >= to) return undefined

  const items = list.split({ from, to }, (at) => list.word(at) === ',')
  const shared = items.filter((item) =>
    findSubjects([...tokens.slice(0, from), ...tokens.slice(item.from, item.to)]).some(otherSchema),
  )
  if (shared.length === 0 || shared.length === items.length) return undefined
  const textOf = (span: { from: number; to: number }) => sql.slice(list.range(span).start, list.range(span).end)
  return [items.filter((item) => !shared.includes(item)), shared].map(
    (some) =>
      `${textOf({ from: 0, to: from })} ${some.map(textOf).join(', ')} ${textOf({ from: to, to: list.length })}`,
  )
}
