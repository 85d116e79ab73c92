export interface Token {
  kind: 'word' | 'quoted' | 'string' | 'dollar' | 'symbol' | 'breakpoint'
  start: number
  end: number
  /** A word in lower case, a quoted name or a string with no quotes round it, or the symbol. */
  value: string
}

export interface LexOptions {
  /** Whether drizzle-kit's `--> statement-breakpoint` is a token, as in a migration, or the comment that Postgres sees. */
  breakpoints?: boolean
  /** Where to start, and how many tokens to give at most, to read a long text bit by bit. */
  from?: number
  most?: number
}

export class UnclosedError extends Error {
  readonly offset: number

  constructor(what: string, offset: number) {
    super(`${what} is never closed`)
    this.offset = offset
  }
}

const SPACE = /[ \t\n\r\f\v]+/y
const LINE_COMMENT = /--[^\n\r]*/y
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y
const DOLLAR_TAG = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y
// Postgres joins two strings that only a line break parts, and reads the second by the rules of the first.
const CONTINUATION = /[ \t\f]*(?:--[^\n\r]*)?[\n\r](?:[ \t\n\r\f\v]|--[^\n\r]*[\n\r])*'/y
const PLAIN_SYMBOLS = '0123456789(),.=;'
const BREAKPOINT = '--> statement-breakpoint'

/** The tokens of `sql` as Postgres reads them, less spaces and comments. `offset` is added to every position. */
export function lex(sql: string, offset = 0, options: LexOptions = {}): Token[] {
  const { breakpoints = true, most = Number.POSITIVE_INFINITY } = options
  const tokens: Token[] = []
  let at = options.from ?? 0

  const match = (pattern: RegExp, from = at) => {
    pattern.lastIndex = from
    return pattern.exec(sql)?.[0]
  }
  const take = (kind: Token['kind'], end: number, value: string) => {
    tokens.push({ kind, start: at + offset, end: end + offset, value })
    at = end
  }
  const takeQuoted = (open: number, backslashes: boolean) => {
    const mark = sql.charAt(open)
    const isName = mark === '"'
    for (let index = open + 1; index < sql.length; index++) {
      if (!backslashes) index = sql.indexOf(mark, index)
      if (index < 0) break
      if (backslashes && sql[index] === '\\') index++
      else if (sql[index] !== mark) continue
      else if (sql[index + 1] === mark) index++
      else {
        const gap = backslashes ? match(CONTINUATION, index + 1) : undefined
        if (gap) index += gap.length
        else return take(isName ? 'quoted' : 'string', index + 1, undouble(sql.slice(open + 1, index), mark))
      }
    }
    throw new UnclosedError(isName ? 'a quoted name' : 'a string', at + offset)
  }
  const takeDollar = (tag: string) => {
    const close = sql.indexOf(tag, at + tag.length)
    if (close < 0) throw new UnclosedError('a dollar-quoted string', at + offset)
    take('dollar', close + tag.length, sql.slice(at + tag.length, close))
  }
  const skipBlockComment = () => {
    let depth = 0
    let index = at
    do {
      if (index >= sql.length) throw new UnclosedError('a comment', at + offset)
      const step = sql.startsWith('/*', index) ? 1 : sql.startsWith('*/', index) ? -1 : 0
      depth += step
      index += step === 0 ? 1 : 2
    } while (depth > 0)
    at = index
  }

  while (at < sql.length && tokens.length < most) {
    const char = sql.charAt(at)
    // Most of a bulk insert is these, and they need no pattern.
    if (PLAIN_SYMBOLS.includes(char)) {
      take('symbol', at + 1, char)
      continue
    }
    const blank = match(SPACE) ?? match(LINE_COMMENT)
    const word = match(WORD)
    const tag = char === '$' ? match(DOLLAR_TAG) : undefined
    if (breakpoints && blank?.startsWith(BREAKPOINT)) take('breakpoint', at + BREAKPOINT.length, '')
    else if (blank) at += blank.length
    else if (sql.startsWith('/*', at)) skipBlockComment()
    else if (char === "'" || char === '"') takeQuoted(at, false)
    else if ((word === 'e' || word === 'E') && sql[at + 1] === "'") takeQuoted(at + 1, true)
    else if (word) take('word', at + word.length, fold(word))
    else if (tag) takeDollar(tag)
    else take('symbol', at + 1, char)
  }
  return tokens
}

const undouble = (text: string, mark: string) => text.replaceAll(mark + mark, mark)
const fold = (word: string) => word.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())

/** The keyword or symbol that `token` is. A quoted name or a string is neither, whatever it holds. */
export function keyword(token: Token | undefined): string {
  return token?.kind === 'word' || token?.kind === 'symbol' ? token.value : ''
}

export function nameOf(token: Token | undefined): string | undefined {
  return token?.kind === 'word' || token?.kind === 'quoted' ? token.value : undefined
}
