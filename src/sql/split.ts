import { keyword, type LexOptions, lex, type Token } from './lexer.js'

/** The tokens of each statement. A file needs no breakpoints, and one may hold several statements. */
export function splitStatements(sql: string, options?: LexOptions): Token[][] {
  const statements: Token[][] = []
  let current: Token[] = []
  let depth = 0
  let atomic = 0
  for (const token of lex(sql, 0, options)) {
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
    else if (word === 'atomic' && previous === 'begin' && keyword(current[0]) === 'create') atomic++
    else if (atomic > 0 && previous !== '.' && previous !== 'as')
      atomic += word === 'case' ? 1 : word === 'end' ? -1 : 0
    current.push(token)
  }
  if (current.length > 0) statements.push(current)
  return statements
}
