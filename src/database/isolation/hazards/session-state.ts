import { TokenList, unlessUnclosed } from '../../../sql/token-list.js'
import { operandOf, textOf } from '../../statements/guards/operands.js'
import { dropsWhatIsMade, executedTexts, splitBlock } from '../../statements/guards/reading.js'
import { findRefusals, leavesState, TRUE } from '../../statements/guards/refusals.js'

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
  const body = readUpToOpenQuote(source)
  const parts = [
    { text: source, list: body },
    ...executedTexts(body).map((text) => ({ text, list: readUpToOpenQuote(text) })),
  ]
  // A text for EXECUTE has no place among the body's statements, so a drop in one counts wherever it stands.
  const statements = parts.map(({ list }) => splitBlock(list))
  const laterThan = (part: number, at: number) =>
    statements.flatMap((each, other) => (other === part ? each.slice(at + 1) : each))
  return parts.flatMap(({ text, list }, part) => [
    ...(statements[part] ?? []).flatMap(
      (statement, at) => inStatement(text, statement, () => laterThan(part, at)) ?? [],
    ),
    ...list.collect((at) => inCall(text, list, at)),
  ])
}

function inStatement(source: string, list: TokenList, later: () => TokenList[]): SessionState | undefined {
  if (list.is(0, ...ONLY_CLEARS)) return undefined
  const text = list.writtenIn(source)
  if (list.word(0) === 'set') {
    if (list.is(1, 'local', 'transaction', 'constraints')) return undefined
    const from = list.word(1) === 'session' && list.word(2) !== 'authorization' ? 2 : 1
    const hasLocalForm = from < list.length && list.word(from) !== 'characteristics'
    return { text, local: hasLocalForm ? `SET LOCAL ${list.writtenIn(source, { from, to: list.length })}` : undefined }
  }
  const withoutLocks = new TokenList(list.tokens.filter((_, at) => !SESSION_LOCK.test(list.name(at) ?? '')))
  if (!findRefusals(withoutLocks).some(leavesState)) return undefined
  // A temporary table that the function drops again is gone if it fails halfway too.
  return later().some((drop) => dropsWhatIsMade(drop, list)) ? undefined : { text, local: undefined }
}

function inCall(source: string, list: TokenList, from: number): SessionState | undefined {
  const { name = '', args = [] } = list.callAt(from) ?? {}
  if (SESSION_LOCK.test(name)) {
    return { text: list.writtenIn(source, { from, to: from + 2 }), local: name.replace(SESSION_LOCK, '$1_xact$2(') }
  }
  const isLocal = name === 'set_config' ? args[2] : undefined
  if (!isLocal || isLocal.from === isLocal.to || TRUE.test(textOf(operandOf(list, isLocal), []) ?? '')) return undefined
  const start = source.slice(list.range(from).start, list.range(isLocal).start)
  return { text: start + list.writtenIn(source, isLocal), local: `${start}true` }
}

/** A text for EXECUTE often breaks off inside a quote, to be joined to a value. */
function readUpToOpenQuote(text: string): TokenList {
  return unlessUnclosed(
    () => TokenList.of(text),
    (offset) => readUpToOpenQuote(text.slice(0, offset)),
  )
}
