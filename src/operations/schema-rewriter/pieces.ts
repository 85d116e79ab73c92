import type { Pausable } from '../../config/pausable.js'
import { keyword, lex, type Token } from '../../sql/lexer.js'
import { statementEnds } from '../../sql/split.js'
import { unlessUnclosed, words } from '../../sql/token-list.js'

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

const BEFORE_A_STATEMENT = words('; begin then else loop')
const PLAIN_WORDS = words('null true false default now current_timestamp gen_random_uuid json jsonb uuid text')
const isPlain = ({ kind, value }: Token) =>
  kind === 'word' ? PLAIN_WORDS.has(value) : kind !== 'quoted' && value !== ';' && !/public/i.test(value)

/**
 * A block's body is read as a whole, so a seed in one is shortened first. These are the spans that say nothing new:
 * each row of constants after an INSERT's first, and each INSERT of such rows that begins like an earlier one.
 */
export function* plainRowsIn(body: string): Pausable<[start: number, end: number][]> {
  const spans: [number, number][] = []
  const heads = new Set<string>()
  let insert: { start: number; isNeeded: boolean; spans: number; rows?: 'open' | 'ended' } | undefined
  let rowStart: number | undefined
  let [previous, depth] = ['', 0]
  for (let from = 0; ; yield) {
    const next = unlessUnclosed(
      () => lex(body, 0, { from, most: TOKENS_AT_ONCE }),
      () => [],
    )
    if (next.length === 0) return spans
    for (const token of next) {
      const word = keyword(token)
      from = token.end
      if (word === 'insert' && BEFORE_A_STATEMENT.has(previous)) {
        insert = { start: token.start, isNeeded: previous !== ';', spans: spans.length }
        depth = 0
        rowStart = undefined
      } else if (insert && word === ';') {
        if (insert.rows && !insert.isNeeded) spans.splice(insert.spans, spans.length, [insert.start, token.end])
        insert = undefined
      } else if (insert?.rows === undefined) {
        if (insert && word === 'values' && depth === 0) {
          const head = body.slice(insert.start, token.end)
          insert.isNeeded ||= !heads.has(head) || /public/i.test(head)
          insert.rows = 'open'
          heads.add(head)
        }
      } else if (depth === 0 && word !== '(' && word !== ',') Object.assign(insert, { isNeeded: true, rows: 'ended' })
      else if (depth === 0 && word === ',' && insert.rows === 'open') rowStart = token.start
      else if (!isPlain(token)) {
        insert.isNeeded = true
        rowStart = undefined
      } else if (depth === 1 && word === ')' && rowStart !== undefined) {
        spans.push([rowStart, token.end])
        rowStart = undefined
      }
      depth += word === '(' ? 1 : word === ')' ? -1 : 0
      previous = word
    }
  }
}

/** `text` with `fill` in the place of each span. */
export function* replacing(
  text: string,
  spans: readonly [number, number][],
  fill: (length: number) => string,
): Pausable<string> {
  const parts: string[] = []
  let [at, blank] = [0, 0]
  for (const [start, end] of spans) {
    const kept = text.slice(at, start)
    if (kept.trim() === '') blank += end - at
    else {
      parts.push(fill(blank), kept)
      blank = end - start
    }
    at = end
    yield
  }
  return parts.join('') + fill(blank) + text.slice(at)
}
