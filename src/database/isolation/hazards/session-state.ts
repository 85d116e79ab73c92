import { keyword, lex, nameOf, type Token, UnclosedError } from '../../../sql/lexer.js'
import { argumentsAt, operandOf, textOf } from '../../statements/guards/operands.js'
import { executedTexts, splitBlock } from '../../statements/guards/reading.js'
import { findRefusals, leavesState } from '../../statements/guards/refusals.js'
import { TRUE } from '../../statements/guards/setting-calls.js'

/** A piece of a function's body whose effect outlives the transaction. */
export interface SessionState {
  readonly text: string
  /** The same piece in a form that ends with the transaction, if it has one. */
  readonly local: string | undefined
}

/** For the server: a body that does not match has nothing to find. `UPDATE … SET` alone does not match. */
export const MAY_LEAVE_STATE = [
  String.raw`(^|[;'$]|\*/|\m(begin|then|else|loop))(\s|--[^\n]*\n)*(set|listen|prepare|load|declare)\M`,
  'set_config|set_limit|setseed|advisory_lock|dblink_connect|pg_settings|temp',
].join('|')

const SESSION_LOCK = /^(pg_(?:try_)?advisory)(_lock(?:_shared)?)$/
/** These are refused in a statement, but give the next tenant nothing of this one's. */
const ONLY_CLEARS = ['reset', 'discard', 'deallocate']

/** Reads the body of a function in SQL or PL/pgSQL, and each literal text that it gives to `EXECUTE`. */
export function findSessionState(source: string): SessionState[] {
  const tokens = tokensOf(source)
  const executed = executedTexts(tokens).map(({ value }) => ({ text: value, tokens: tokensOf(value) }))
  const parts = [{ text: source, tokens }, ...executed]
  const dropped = parts
    .flatMap((part) => splitBlock(part.tokens))
    .flatMap((statement) => (keyword(statement[0]) === 'drop' ? statement.map(nameOf) : []))
  return parts.flatMap((part) => [
    ...splitBlock(part.tokens).flatMap((statement) => inStatement(part.text, statement, dropped) ?? []),
    ...part.tokens.flatMap((_, index) => inCall(part.text, part.tokens, index) ?? []),
  ])
}

function inStatement(source: string, tokens: Token[], dropped: (string | undefined)[]): SessionState | undefined {
  const [first, second, third] = tokens
  if (!first || ONLY_CLEARS.includes(keyword(first))) return undefined
  const text = source.slice(first.start, tokens.at(-1)?.end)
  if (keyword(first) === 'set') {
    if (['local', 'transaction', 'constraints'].includes(keyword(second))) return undefined
    const rest = keyword(second) === 'session' && keyword(third) !== 'authorization' ? third : second
    const hasLocalForm = rest && keyword(rest) !== 'characteristics'
    return { text, local: hasLocalForm ? `SET LOCAL ${text.slice(rest.start - first.start)}` : undefined }
  }
  const withoutLocks = tokens.filter((token) => !SESSION_LOCK.test(nameOf(token) ?? ''))
  if (!findRefusals(withoutLocks).some(leavesState)) return undefined
  // A temporary table that the function drops again is gone if it fails halfway too.
  const made = tokens.find(
    (token) => !/^(?:create|global|local|temp|temporary|table|if|not|exists)$/.test(keyword(token)),
  )
  return keyword(first) === 'create' && dropped.includes(nameOf(made) ?? '') ? undefined : { text, local: undefined }
}

function inCall(source: string, tokens: Token[], index: number): SessionState | undefined {
  const token = tokens[index]
  const name = nameOf(token) ?? ''
  if (!token || keyword(tokens[index + 1]) !== '(') return undefined
  if (SESSION_LOCK.test(name)) {
    return { text: source.slice(token.start, tokens[index + 1]?.end), local: name.replace(SESSION_LOCK, '$1_xact$2(') }
  }
  if (name !== 'set_config') return undefined
  const isLocal = argumentsAt(tokens, index + 1)[2] ?? []
  const [first] = isLocal
  if (!first || TRUE.test(textOf(operandOf(isLocal), []) ?? '')) return undefined
  const start = source.slice(token.start, first.start)
  return { text: start + source.slice(first.start, isLocal.at(-1)?.end), local: `${start}true` }
}

function tokensOf(source: string): Token[] {
  try {
    return lex(source, 0, { breakpoints: false })
  } catch (error) {
    // A text for EXECUTE often breaks off inside a quote, to be joined to a value.
    if (error instanceof UnclosedError) return tokensOf(source.slice(0, error.offset))
    throw error
  }
}
