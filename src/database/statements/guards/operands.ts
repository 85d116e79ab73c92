import type { Span, TokenList } from '../../../sql/token-list.js'

/** A value that is known before the statement runs: a literal, or a parameter by its index. */
export type Operand = { readonly literal: string } | { readonly parameter: number }

const CAST = /^(?::: ?(?:\w+ \. )?\w+ ?)*$/

/** Nothing for an expression, whose value only the server knows. A cast changes nothing. */
export function operandOf(list: TokenList, given: Span | undefined): Operand | undefined {
  const span = given && unwrapped(list, given)
  const [first, ...others] = span ? list.slice(span).tokens : []
  if (!span || !first) return undefined
  // The lexer gives each digit and each colon as a symbol of its own.
  const rest = others.map((token) =>
    token.kind === 'symbol' && token.value !== '.' ? token.value : ` ${token.value} `,
  )
  const [, digits = '', cast = ''] = /^(\d*)(.*)$/s.exec(rest.join('').replace(/ +/g, ' ')) ?? []
  if (!CAST.test(cast)) return undefined
  if (list.word(span.from) === '$') return digits ? { parameter: Number(digits) - 1 } : undefined
  // The lexer leaves the escapes of an E'…' string as they are.
  const isText = first.kind === 'dollar' || (first.kind === 'string' && !first.value.includes('\\'))
  return isText || list.word(span.from) === 'true' ? { literal: first.value } : undefined
}

/** Without the brackets or the `cast(… as …)` round it. */
function unwrapped(list: TokenList, { from, to }: Span): Span {
  if (list.word(from) === '(' && list.partner(from) === to - 1) return { from: from + 1, to: to - 1 }
  const isCast = list.word(from) === 'cast' && list.partner(from + 1) === to - 1
  return isCast ? { from: from + 2, to: list.find({ from: from + 2, to }, 'as') ?? to } : { from, to }
}

/** The text that the server will get, if it is known. */
export function textOf(operand: Operand | undefined, params: readonly unknown[]): string | undefined {
  if (!operand || 'literal' in operand) return operand?.literal
  const given = params[operand.parameter]
  const value = isTypedParameter(given) ? given.value : given
  return typeof value === 'object' || value === undefined ? undefined : String(value)
}

/** What the driver's `typed()` makes. */
function isTypedParameter(value: unknown): value is { value: unknown } {
  return (
    typeof value === 'object' && value !== null && value.constructor !== Object && 'type' in value && 'value' in value
  )
}
