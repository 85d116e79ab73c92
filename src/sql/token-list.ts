import { keyword, nameOf, type Token } from './lexer.js'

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

/** A list of tokens that knows its brackets. */
export class TokenList {
  readonly #partners = new Map<number, number>()
  readonly #parents: number[] = []

  constructor(readonly tokens: readonly Token[]) {
    const open: number[] = []
    tokens.forEach((token, index) => {
      const word = keyword(token)
      const partner = word === ')' || word === ']' ? open.pop() : undefined
      if (partner !== undefined) this.#partners.set(partner, index).set(index, partner)
      this.#parents.push(open.at(-1) ?? -1)
      if (word === '(' || word === '[') open.push(index)
    })
  }

  get length(): number {
    return this.tokens.length
  }

  word = (index: number) => keyword(this.tokens[index])
  name = (index: number) => nameOf(this.tokens[index])
  /** The keywords and symbols from `index` on, with spaces between them, and `?` for any other token. */
  phrase = (index: number, count: number) =>
    Array.from({ length: count }, (_, step) => this.word(index + step) || '?').join(' ')

  /** The value of a string constant. */
  text(index: number): string | undefined {
    const token = this.tokens[index]
    return token?.kind === 'string' || token?.kind === 'dollar' ? token.value : undefined
  }

  /** The positions in the text that the tokens of `span` cover. */
  range({ from, to }: Span): { start: number; end: number } {
    return { start: this.tokens[from]?.start ?? 0, end: this.tokens[to - 1]?.end ?? 0 }
  }

  /** The bracket that pairs with the one at `index`, or `index` itself for any other token. */
  partner = (index: number) => this.#partners.get(index) ?? index
  /** The opening bracket that `index` is inside, or -1. */
  parent = (index: number) => this.#parents[index] ?? -1

  /** The indexes in `span`, without those inside brackets. An opening bracket stands for its pair. */
  outer({ from, to }: Span): number[] {
    const indexes: number[] = []
    for (let at = from; at < to; at = Math.max(at, this.partner(at)) + 1) indexes.push(at)
    return indexes
  }

  /** Whether a token of `span`, at any depth, passes `test`. */
  some({ from, to }: Span, test: (index: number) => boolean): boolean {
    for (let at = from; at < to; at++) if (test(at)) return true
    return false
  }

  split(span: Span, isSeparator: (index: number) => boolean): Span[] {
    const cuts = [span.from - 1, ...this.outer(span).filter(isSeparator), span.to]
    return cuts.slice(1).map((to, index) => ({ from: (cuts[index] ?? 0) + 1, to }))
  }

  /** The function call whose name is at `index`. */
  callAt(index: number): Call | undefined {
    const name = this.name(index)
    if (name === undefined || this.word(index + 1) !== '(') return undefined
    const inside = { from: index + 2, to: this.partner(index + 1) }
    return { name, args: this.split(inside, (at) => this.word(at) === ',') }
  }

  /** What lies between semicolons. */
  statements(): Span[] {
    return this.split({ from: 0, to: this.length }, (at) => this.word(at) === ';')
  }

  /** The statements, with PL/pgSQL's conditions and loop heads apart from what they control. */
  clauses(): Span[] {
    let cases = 0
    return this.split({ from: 0, to: this.length }, (at) => {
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
}
