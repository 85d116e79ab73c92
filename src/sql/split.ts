import { keyword, type LexOptions, lex, type Token } from './lexer.js'

const MAKES_A_ROUTINE = /^create (?:or replace )?(?:function|procedure) /

/** Gives a test that takes a text's tokens in order, and tells those that end a statement. */
export function statementEnds(): (token: Token) => boolean {
  let head = ''
  let previous = ''
  let depth = 0
  let isInBody = false
  return (token) => {
    const word = keyword(token)
    if (token.kind === 'breakpoint' || (word === ';' && depth === 0 && !isInBody)) {
      head = previous = ''
      depth = 0
      isInBody = false
      return true
    }
    if (head.length < 30) head += `${word} `
    // The body of a BEGIN ATOMIC function has semicolons and no quotes. Its END stands where a statement would start,
    // unlike a CASE's, or a column's label.
    const opensBody =
      word === 'atomic' && previous === 'begin' && depth === 0 && !isInBody && MAKES_A_ROUTINE.test(head)
    if (word === '(') depth++
    else if (word === ')') depth = Math.max(0, depth - 1)
    else if (opensBody) isInBody = true
    else if (word === 'end' && previous === ';') isInBody = false
    previous = opensBody ? ';' : word
    return false
  }
}

/** The tokens of each statement. A file needs no breakpoints, and one may hold several statements. */
export function splitStatements(sql: string, options?: LexOptions): Token[][] {
  const statements: Token[][] = []
  const ends = statementEnds()
  let current: Token[] = []
  for (const token of lex(sql, 0, options)) {
    if (!ends(token)) current.push(token)
    else if (current.length > 0) {
      statements.push(current)
      current = []
    }
  }
  if (current.length > 0) statements.push(current)
  return statements
}
