import { type Span, type TokenList, words } from '../../sql/token-list.js'

/** A place where PL/pgSQL gives a variable its value. */
export interface Assignment {
  name: string
  value: Span
  /** The declared type, if this is the declaration. */
  type?: string
}

const STARTS_SQL = words(`select insert update delete merge with create alter drop set reset if elsif elseif when while
  case return raise perform execute call get exit continue assert grant revoke comment end exception open fetch`)

export function findAssignments(list: TokenList): Assignment[] {
  return list.clauses().flatMap(({ from, to }): Assignment | [] => {
    const find = (...wanted: string[]) => list.find({ from, to }, ...wanted)
    // Only what a query selects ends up in the variable, and not what it compares.
    const selected = (start: number) => {
      const end = list.outer({ from, to }).find((at) => at > start && list.is(at, 'from', 'into')) ?? to
      const isList = list.is(end + 1, '(', 'unnest')
      return { from: start, to: isList ? (find('where') ?? to) : end }
    }
    const first = list.word(from)
    if (first === 'for' || first === 'foreach') {
      return { name: list.name(from + 1) ?? '', value: selected((find('in') ?? to) + 1) }
    }
    const into = first === 'select' ? find('into') : undefined
    if (into !== undefined) {
      return { name: list.name(into + (list.word(into + 1) === 'strict' ? 2 : 1)) ?? '', value: selected(from + 1) }
    }
    const sign = find('=', 'default')
    const name = list.name(from)
    if (name === undefined || sign === undefined || STARTS_SQL.has(first)) return []
    const type = list.word(from + (list.word(from + 1) === 'constant' ? 2 : 1))
    return { name, value: { from: sign + 1, to }, type }
  })
}
