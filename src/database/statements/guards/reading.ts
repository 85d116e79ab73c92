import { LRUCache } from 'lru-cache'
import type { Token } from '../../../sql/lexer.js'
import { splitStatements } from '../../../sql/split.js'
import { type Span, TokenList, unlessUnclosed, words } from '../../../sql/token-list.js'
import { findSchemas, type SchemaMention } from './foreign-schemas.js'
import {
  findRefusals,
  findSettingCalls,
  type RefusedSql,
  type SettingCall,
  streamOf,
  TEMPORARY_OBJECT,
} from './refusals.js'
import { findWarnings, type Warning } from './warnings.js'

/** What the guards need to know of a text. It depends on no tenant and no parameter, so it can be kept for all. */
export interface Reading {
  /** One for each statement. */
  readonly texts: readonly string[]
  /** Of the first statement. A `procedure` is a `DO` or a `CALL`, either of which may commit. */
  readonly form: 'query' | 'procedure' | 'utility'
  /** Of the first statement, if it is a COPY to or from the client. */
  readonly stream: 'readable' | 'writable' | undefined
  readonly refusals: readonly RefusedSql[]
  readonly warnings: readonly Warning[]
  readonly settingCalls: readonly SettingCall[]
  readonly schemas: readonly SchemaMention[]
}

const QUERY_WORDS = words('select insert update delete with values merge table (')

const UNICODE_ESCAPE = /\\(?:\\|([0-9a-f]{4})|\+([0-9a-f]{6}))/gi
const BEFORE_A_NEW_TABLE = ['create', 'global', 'local', 'temp', 'temporary', 'table', 'if', 'not', 'exists']
const MAY_SKIP_THE_END = ['return', 'exit', 'commit', 'exception', 'call']
const DEEPEST_BLOCK = 4

const readings = new LRUCache<string, Reading>({
  max: 5000,
  maxSize: 4_000_000,
  maxEntrySize: 200_000,
  sizeCalculation: (_, text) => text.length + 1,
})

export function readSql(text: string): Reading {
  const known = readings.get(text)
  if (known) return known
  const statements = statementsOf(text)
  const blocks = statements.flatMap((statement) => blocksOf(statement))
  const first = statements[0]?.word(0) ?? ''
  const reading: Reading = {
    texts: statements.map((statement) => statement.writtenIn(text)),
    form: QUERY_WORDS.has(first) ? 'query' : first === 'do' || first === 'call' ? 'procedure' : 'utility',
    stream: statements[0] && streamOf(statements[0]),
    refusals: [...statements.flatMap(findRefusals), ...blocks.flatMap(refusalsInBlock)],
    warnings: [...new Set([...statements, ...blocks.flatMap(splitBlock)].flatMap(findWarnings))],
    settingCalls: [...statements, ...blocks].flatMap(findSettingCalls),
    schemas: [...statements, ...blocks].flatMap(findSchemas),
  }
  readings.set(text, reading)
  return reading
}

/**
 * Each statement is sent by the extended protocol, under which the server refuses a second one. So a text that is
 * misread here fails rather than slip a statement past the guards, and one with an open quote is left to the server.
 */
function statementsOf(text: string): TokenList[] {
  const split = () => splitStatements(text, { breakpoints: false })
  return unlessUnclosed(split, () => []).map((tokens) => withPlainNames(tokens))
}

/** Makes each U&"…" the quoted name that it stands for. One with an escape mark of its own is left, and refused. */
function withPlainNames(tokens: readonly Token[]): TokenList {
  const plain: Token[] = []
  const decode = (_: string, short?: string, long?: string) =>
    (short ?? long) ? String.fromCodePoint(Math.min(Number.parseInt(short ?? long ?? '', 16), 0x10ffff)) : '\\'
  for (const [at, token] of tokens.entries()) {
    const [u, and] = [tokens[at - 2], tokens[at - 1]]
    const isEscaped = token.kind === 'quoted' && u?.value === 'u' && and?.value === '&' && u.start + 2 === token.start
    if (!isEscaped || tokens[at + 1]?.value === 'uescape') plain.push(token)
    else plain.splice(-2, 2, { ...token, start: u.start, value: token.value.replace(UNICODE_ESCAPE, decode) })
  }
  return new TokenList(plain)
}

function refusalsInBlock(block: TokenList): RefusedSql[] {
  const statements = splitBlock(block)
  return statements.flatMap((statement, at) =>
    findRefusals(statement).filter(
      (refusal) =>
        // The rules for every isolation are about BEGIN and END, which mean something else in a block.
        !refusal.under.includes('database') &&
        !(refusal === TEMPORARY_OBJECT && dropsAtEnd(statement, statements.slice(at + 1))),
    ),
  )
}

/** Whether a block that has made a temporary table can't end well without dropping it. */
function dropsAtEnd(create: TokenList, later: readonly TokenList[]): boolean {
  const body = later.slice(0, -1)
  if (later.at(-1)?.phrase(0, 2) !== 'end ?' || body.some((each) => each.is(0, ...MAY_SKIP_THE_END))) return false
  const drops = body.slice(body.findLastIndex((each) => each.word(0) !== 'drop') + 1)
  return drops.some((drop) => dropsWhatIsMade(drop, create))
}

export function dropsWhatIsMade(drop: TokenList, create: TokenList): boolean {
  const made = create.name(create.tokens.findIndex((_, at) => !create.is(at, ...BEFORE_A_NEW_TABLE)))
  const isNamed = (at: number) => drop.name(at) === made && drop.word(at + 1) !== '.'
  return create.word(0) === 'create' && drop.word(0) === 'drop' && made !== undefined && drop.some(drop.all, isNamed)
}

/** A `DO` block's body, each text that the body gives to `EXECUTE`, and the same for the blocks in those. */
function blocksOf(statement: TokenList, depth = 1): TokenList[] {
  if (statement.word(0) !== 'do' || depth > DEEPEST_BLOCK) return []
  const read = (text: string) =>
    unlessUnclosed(
      () => [withPlainNames(TokenList.of(text).tokens)],
      () => [],
    )
  const bodies = statement.collect((at) => statement.text(at)).flatMap(read)
  const blocks = bodies.flatMap((body) => [body, ...body.collect((at) => executedAt(body, at)).flatMap(read)])
  return [...blocks, ...blocks.flatMap(splitBlock).flatMap((inner) => blocksOf(inner, depth + 1))]
}

const isExecuted = (body: TokenList, at: number) =>
  body.text(at) !== undefined && body.word(at - (body.word(at - 1) === '(' ? 3 : 1)) === 'execute'

/** The literal with all that `||` joins to it. A number stands for each part that is computed. */
function executedAt(body: TokenList, from: number): string | undefined {
  if (!isExecuted(body, from)) return undefined
  let text = body.text(from) ?? ''
  for (
    let at = from + 1;
    at < body.length && !body.is(at, ';', ',', ')', 'using', 'into', 'loop');
    at = Math.max(at, body.partner(at)) + 1
  ) {
    if (body.phrase(at, 2) === '| |') text += body.text(at + 2) ?? ' 0 '
  }
  return text
}

/** The literals that a block gives to `EXECUTE`, as they are or through a function such as `format`. */
export function executedTexts(body: TokenList): string[] {
  return body.collect((at) => (isExecuted(body, at) ? body.text(at) : undefined))
}

/** The SQL statements of a block, without its declarations and assignments: a variable may be called `reset`. */
export function splitBlock(block: TokenList): TokenList[] {
  const sections = block.outer(block.all).filter((at) => block.is(at, 'declare', 'begin'))
  const isDeclaration = ({ from }: Span) => block.word(sections.findLast((at) => at < from) ?? -1) === 'declare'
  return block
    .clauses()
    .flatMap((clause) => (isDeclaration(clause) || block.is(clause.from + 1, ':', '=') ? [] : block.slice(clause)))
}
