import { keyword, lex, nameOf, type Token, UnclosedError } from './lexer.js'

/** The tokens from `from` up to, and not including, `to`. */
export interface Span {
  from: number
  to: number
}

export interface Call {
  name: string
  args: Span[]
}

export const words = (list: string): ReadonlySet<string> => new Set(list.trim().split(/\s+/))

const ENDS_A_CLAUSE = words('; then else loop begin declare')

/** The one way to read SQL: its tokens by index, with their brackets. An index outside the list is no token. */
export class TokenList {
  /** Paired on first use, because most statements on the request path never ask. */
  #brackets: { partners: Map<number, number>; parents: number[] } | undefined

  constructor(readonly tokens: readonly Token[]) {}

  /** Reads a text as Postgres does. Throws `UnclosedError` for a quote or a comment that is left open. */
  static of(text: string): TokenList {
    return new TokenList(lex(text, 0, { breakpoints: false }))
  }

  get length(): number {
    return this.tokens.length
  }

  get all(): Span {
    return { from: 0, to: this.length }
  }

  slice({ from, to }: Span): TokenList {
    return new TokenList(this.tokens.slice(from, to))
  }

  /** What `find` gives for each index, in order, without the places where it gives nothing. */
  collect<T>(find: (index: number) => T | undefined): T[] {
    const found: T[] = []
    for (let at = 0; at < this.length; at++) {
      const item = find(at)
      if (item !== undefined) found.push(item)
    }
    return found
  }

  word(index: number): string {
    return keyword(this.tokens[index])
  }

  /** Whether the token is one of these keywords or symbols. */
  is(index: number, ...wanted: string[]): boolean {
    return wanted.includes(this.word(index))
  }

  name(index: number): string | undefined {
    return nameOf(this.tokens[index])
  }

  /** The keywords and symbols from `index` on, with spaces between them, and `?` for any other token. */
  phrase(index: number, count: number): string {
    return Array.from({ length: count }, (_, step) => this.word(index + step) || '?').join(' ')
  }

  /** The value of a string constant. */
  text(index: number): string | undefined {
    const token = this.tokens[index]
    return token?.kind === 'string' || token?.kind === 'dollar' ? token.value : undefined
  }

  /** The positions in the text that a span covers, or a single token. */
  range(span: Span | number): { start: number; end: number } {
    const { from, to } = typeof span === 'number' ? { from: span, to: span + 1 } : span
    return { start: this.tokens[from]?.start ?? 0, end: this.tokens[to - 1]?.end ?? 0 }
  }

  /** What a span is in `source`, the text that the tokens came from. */
  writtenIn(source: string, span = this.all): string {
    const { start, end } = this.range(span)
    return source.slice(start, end)
  }

  /** The bracket that pairs with the one at `index`, or `index` itself for any other token. */
  partner(index: number): number {
    return this.#paired().partners.get(index) ?? index
  }

  /** The opening bracket that `index` is inside, or -1. */
  parent(index: number): number {
    return this.#paired().parents[index] ?? -1
  }

  /** The indexes in `span`, without those inside brackets. An opening bracket stands for its pair. */
  outer({ from, to }: Span): number[] {
    const indexes: number[] = []
    for (let at = from; at < to; at = Math.max(at, this.partner(at)) + 1) indexes.push(at)
    return indexes
  }

  /** The first of these keywords or symbols in `span` that is outside brackets. */
  find(span: Span, ...wanted: string[]): number | undefined {
    return this.outer(span).find((at) => wanted.includes(this.word(at)))
  }

  /** Whether a token of `span`, at any depth, passes `test`. */
  some({ from, to }: Span, test: (index: number) => boolean): boolean {
    for (let at = from; at < to; at++) if (test(at)) return true
    return false
  }

  /** The parts of `span` between its commas, or between other separators, outside brackets. */
  split(span: Span, isSeparator = (index: number) => this.word(index) === ','): Span[] {
    const cuts = [span.from - 1, ...this.outer(span).filter(isSeparator), span.to]
    return cuts.slice(1).map((to, index) => ({ from: (cuts[index] ?? 0) + 1, to }))
  }

  /** The function call whose name is at `index`. In a piece of SQL, its bracket may still be open at the end. */
  callAt(index: number): Call | undefined {
    const name = this.name(index)
    if (name === undefined || this.word(index + 1) !== '(') return undefined
    const close = this.partner(index + 1)
    return { name, args: this.split({ from: index + 2, to: close > index + 1 ? close : this.length }) }
  }

  /** The statements, with PL/pgSQL's conditions and loop heads apart from what they control. */
  clauses(): Span[] {
    let cases = 0
    return this.split(this.all, (at) => {
      const word = this.word(at)
      // The THEN of a CASE expression ends nothing. A CASE statement is told from one by where it starts.
      if (word === 'case' && at > 0 && this.word(at - 1) !== 'end' && !ENDS_A_CLAUSE.has(this.word(at - 1))) cases++
      else if (word === 'end' && cases > 0) cases--
      else if (word === ';') cases = 0
      return cases === 0 && ENDS_A_CLAUSE.has(word)
    }).filter(({ from, to }) => from < to)
  }

  /** The end of the name, qualified or not, that starts at `index`. */
  endOfName(index: number): number {
    let at = index + 1
    while (this.word(at) === '.') at += 2
    return at
  }

  #paired() {
    if (this.#brackets) return this.#brackets
    const partners = new Map<number, number>()
    const open: number[] = []
    const parents = this.tokens.map((token, index) => {
      const word = keyword(token)
      const partner = word === ')' || word === ']' ? open.pop() : undefined
      if (partner !== undefined) partners.set(partner, index).set(index, partner)
      const parent = open.at(-1) ?? -1
      if (word === '(' || word === '[') open.push(index)
      return parent
    })
    this.#brackets = { partners, parents }
    return this.#brackets
  }
}

/** What `read` gives, or else what `instead` gives for the offset of a quote or a comment that is never closed. */
export function unlessUnclosed<T>(read: () => T, instead: (offset: number) => T): T {
  try {
    return read()
  } catch (error) {
    if (error instanceof UnclosedError) return instead(error.offset)
    throw error
  }
}

/** `sql` with underscores over each string and quoted name, so that a search finds SQL's own words, where they are. */
export function blankQuotes(sql: string): string {
  let blanked = ''
  for (const { kind, start, end } of TokenList.of(sql).tokens) {
    if (kind !== 'word' && kind !== 'symbol') blanked += sql.slice(blanked.length, start) + '_'.repeat(end - start)
  }
  return blanked + sql.slice(blanked.length)
}
