import { keyword, type Token } from '../../../sql/lexer.js'

/** A value that is known before the statement runs: a literal, or a parameter by its index. */
export type Operand = { readonly literal: string } | { readonly parameter: number }

const CAST = /^(?::: ?(?:\w+ \. )?\w+ ?)*$/

/** The tokens of each argument of the call whose opening bracket is at `open`. */
export function argumentsAt(tokens: readonly Token[], open: number): Token[][] {
  const found: Token[][] = [[]]
  for (let index = open + 1, depth = 0; index < tokens.length; index++) {
    const token = tokens[index]
    const word = keyword(token)
    if (word === '(' || word === '[') depth++
    else if (word === ')' || word === ']') depth--
    if (!token || depth < 0) break
    if (word === ',' && depth === 0) found.push([])
    else found.at(-1)?.push(token)
  }
  return found
}

/** Nothing for an expression, whose value only the server knows. A cast changes nothing. */
export function operandOf(tokens: readonly Token[] = []): Operand | undefined {
  const [first] = tokens
  if (!first) return undefined
  // The lexer gives each digit and each colon as a symbol of its own.
  const rest = tokens
    .slice(1)
    .map((token) => (token.kind === 'symbol' && token.value !== '.' ? token.value : ` ${token.value} `))
  const [, digits = '', cast = ''] = /^(\d*)(.*)$/s.exec(rest.join('').replace(/ +/g, ' ')) ?? []
  if (!CAST.test(cast)) return undefined
  if (keyword(first) === '$') return digits ? { parameter: Number(digits) - 1 } : undefined
  // The lexer leaves the escapes of an E'…' string as they are.
  const isText = first.kind === 'dollar' || (first.kind === 'string' && !first.value.includes('\\'))
  return isText || keyword(first) === 'true' ? { literal: first.value } : undefined
}

/** The text that the server will get, if it is known. */
export function textOf(operand: Operand | undefined, params: readonly unknown[]): string | undefined {
  if (!operand || 'literal' in operand) return operand?.literal
  const value = params[operand.parameter]
  return typeof value === 'object' || value === undefined ? undefined : String(value)
}
