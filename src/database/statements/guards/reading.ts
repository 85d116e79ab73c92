import { LRUCache } from 'lru-cache'
import { splitStatements } from '../../../sql/split.js'
import { type Span, TokenList, unlessUnclosed, words } from '../../../sql/token-list.js'
import { findSchemas, type SchemaMention } from './foreign-schemas.js'
import { findRefusals, findSettingCalls, type RefusedSql, type SettingCall } from './refusals.js'

/** What the guards need to know of a text. It depends on no tenant and no parameter, so it can be kept for all. */
export interface Reading {
  /** One for each statement. */
  readonly texts: readonly string[]
  /** Of the first statement. A `procedure` is a `DO` or a `CALL`, either of which may commit. */
  readonly form: 'query' | 'procedure' | 'utility'
  readonly refusals: readonly RefusedSql[]
  readonly settingCalls: readonly SettingCall[]
  readonly schemas: readonly SchemaMention[]
}

const QUERY_WORDS = words('select insert update delete with values merge table (')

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
  const blocks = statements.flatMap(blocksOf)
  const first = statements[0]?.word(0) ?? ''
  const reading: Reading = {
    texts: statements.map((statement) => statement.writtenIn(text)),
    form: QUERY_WORDS.has(first) ? 'query' : first === 'do' || first === 'call' ? 'procedure' : 'utility',
    refusals: [
      ...statements.flatMap(findRefusals),
      // The rules for every isolation are about BEGIN and END, which mean something else in a block.
      ...blocks
        .flatMap(splitBlock)
        .flatMap(findRefusals)
        .filter(({ under }) => !under.includes('database')),
    ],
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
  return unlessUnclosed(split, () => []).map((tokens) => new TokenList(tokens))
}

/** A `DO` block's body, and each literal text that the body gives to `EXECUTE`. */
function blocksOf(statement: TokenList): TokenList[] {
  if (statement.word(0) !== 'do') return []
  const read = (text: string) =>
    unlessUnclosed(
      () => [TokenList.of(text)],
      () => [],
    )
  const bodies = statement.collect((at) => statement.text(at)).flatMap(read)
  return bodies.flatMap((body) => [body, ...executedTexts(body).flatMap(read)])
}

/** The literals that a block gives to `EXECUTE`, as they are or through a function such as `format`. */
export function executedTexts(body: TokenList): string[] {
  return body.collect((at) =>
    body.word(at - (body.word(at - 1) === '(' ? 3 : 1)) === 'execute' ? body.text(at) : undefined,
  )
}

/** The SQL statements of a block, without its declarations and assignments: a variable may be called `reset`. */
export function splitBlock(block: TokenList): TokenList[] {
  const sections = block.outer(block.all).filter((at) => block.is(at, 'declare', 'begin'))
  const isDeclaration = ({ from }: Span) => block.word(sections.findLast((at) => at < from) ?? -1) === 'declare'
  return block
    .clauses()
    .flatMap((clause) => (isDeclaration(clause) || block.is(clause.from + 1, ':', '=') ? [] : block.slice(clause)))
}
