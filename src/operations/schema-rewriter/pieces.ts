import { keyword, lex, type Token } from '../../sql/lexer.js'
import { statementEnds } from '../../sql/split.js'
import { words } from '../../sql/token-list.js'

/** About a millisecond of lexing, and a few of reading. */
const TOKENS_AT_ONCE = 1000
const CHANGES_ROWS = words('insert update delete merge with')

/**
 * A statement's tokens. A long list of VALUES comes in several pieces, each of which has the statement's head and some
 * rows, and the last of which has its tail too. So a seed of any size is read in little memory, and can be paused.
 */
export interface StatementPiece {
  tokens: Token[]
  isLast: boolean
  /** Where its own rows start in the text. What lies before that, the last piece has as well. */
  rowsFrom: number
}

/** The pieces of each statement in order, with `undefined` in between wherever the work may be paused. */
export function* piecesOf(sql: string): Generator<StatementPiece | undefined> {
  const ends = statementEnds()
  let tokens: Token[] = []
  let depth = 0
  let rows: { from: number; depth: number } | undefined
  for (let from = 0; ; yield) {
    const next = lex(sql, 0, { from, most: TOKENS_AT_ONCE })
    if (next.length === 0) break
    for (const token of next) {
      from = token.end
      const word = keyword(token)
      if (ends(token)) {
        if (tokens.length > 0) yield { tokens, isLast: true, rowsFrom: 0 }
        tokens = []
        depth = 0
        rows = undefined
        continue
      }
      if (rows?.depth === depth && word === ',' && tokens.length - rows.from > TOKENS_AT_ONCE) {
        // In a subquery, what follows the rows may be what makes a 'public' in them mean the schema.
        const needsTail = depth > 0 && tokens.some(({ value }) => /\bpublic\b/i.test(value))
        if (needsTail) rows = undefined
        else {
          yield { tokens, isLast: false, rowsFrom: tokens[rows.from]?.start ?? 0 }
          tokens = tokens.slice(0, rows.from)
          continue
        }
      }
      if (rows?.depth === depth && word !== '(' && word !== ',') rows = undefined
      if (word === '(') depth++
      else if (word === ')') depth--
      tokens.push(token)
      const startsRows = word === 'values' && tokens.length < TOKENS_AT_ONCE && CHANGES_ROWS.has(keyword(tokens[0]))
      if (startsRows) rows ??= { from: tokens.length, depth }
    }
  }
  if (tokens.length > 0) yield { tokens, isLast: true, rowsFrom: 0 }
}
