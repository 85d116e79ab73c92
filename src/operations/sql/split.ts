import { keyword, lex, type Token } from './lexer.js'

/** The tokens of each statement. A file needs no breakpoints, and one may hold several statements. */
export function splitStatements(sql: string): Token[][] {
  const statements: Token[][] = []
  let current: Token[] = []
  let depth = 0
  let atomic = 0
  for (const token of lex(sql)) {
    const word = keyword(token)
    const previous = keyword(current.at(-1))
    if (token.kind === 'breakpoint' || (word === ';' && depth === 0 && atomic === 0)) {
      if (current.length > 0) statements.push(current)
      current = []
      depth = atomic = 0
      continue
    }
    if (word === '(') depth++
    else if (word === ')') depth = Math.max(0, depth - 1)
    // The body of a BEGIN ATOMIC function has semicolons and no quotes. Its END is told from a CASE's by counting.
    else if (word === 'atomic' && previous === 'begin') atomic++
    else if (atomic > 0 && previous !== '.' && previous !== 'as')
      atomic += word === 'case' ? 1 : word === 'end' ? -1 : 0
    current.push(token)
  }
  if (current.length > 0) statements.push(current)
  return statements
}

/** A statement's tokens, with the body of a DO block or a function read as the SQL that it is. */
export function withBody(tokens: readonly Token[]): Token[] {
  const body = bodyOf(tokens)
  const language = tokens.find((_, index) => keyword(tokens[index - 1]) === 'language' && isOutside(tokens, index))
  if (body?.kind !== 'dollar' || !['plpgsql', 'sql'].includes(language?.value.toLowerCase() ?? 'plpgsql')) {
    return [...tokens]
  }
  const tagLength = (body.end - body.start - body.value.length) / 2
  return tokens.flatMap((token) => (token === body ? lex(body.value, body.start + tagLength) : token))
}

export function bodyOf(tokens: readonly Token[]): Token | undefined {
  const isText = (token: Token) => token.kind === 'dollar' || token.kind === 'string'
  const head = tokens.slice(0, 4).map(keyword).join(' ')
  if (keyword(tokens[0]) === 'do') {
    return tokens.find((token, index) => isText(token) && keyword(tokens[index - 1]) !== 'language')
  }
  if (!/^create (?:or replace )?(?:function|procedure)\b/.test(head)) return undefined
  return tokens.find((token, index) => isText(token) && keyword(tokens[index - 1]) === 'as')
}

/** A parameter or a result column may be called `language` too, but those are in brackets. */
function isOutside(tokens: readonly Token[], index: number): boolean {
  const before = tokens.slice(0, index).map(keyword)
  return before.filter((word) => word === '(').length === before.filter((word) => word === ')').length
}
