import { LRUCache } from 'lru-cache'
import { keyword, type Token, UnclosedError } from '../../../sql/lexer.js'
import { splitStatements } from '../../../sql/split.js'
import { findSchemas, type SchemaMention } from './foreign-schemas.js'
import { findRefusals, type RefusedSql } from './refusals.js'
import { findSettingCalls, type SettingCall } from './setting-calls.js'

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

const QUERY_WORDS = new Set(['select', 'insert', 'update', 'delete', 'with', 'values', 'merge', 'table', '('])
/** In PL/pgSQL, a statement may follow any of these. */
const BLOCK_WORDS = new Set([';', 'begin', 'then', 'else', 'loop'])

const isText = ({ kind }: Token) => kind === 'string' || kind === 'dollar'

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
  const first = keyword(statements[0]?.[0])
  const reading: Reading = {
    texts: statements.map((tokens) => text.slice(tokens[0]?.start, tokens.at(-1)?.end)),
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
function statementsOf(text: string): Token[][] {
  try {
    return splitStatements(text, { breakpoints: false })
  } catch (error) {
    if (error instanceof UnclosedError) return []
    throw error
  }
}

/** The tokens of a `DO` block's body, and of each literal text that the body gives to `EXECUTE`. */
function blocksOf(statement: readonly Token[]): Token[][] {
  if (keyword(statement[0]) !== 'do') return []
  const read = ({ value, end }: Token): Token[] =>
    statementsOf(value).flatMap((tokens) => [...tokens, { kind: 'symbol', value: ';', start: end, end }])
  return statement.filter(isText).flatMap((token) => {
    const body = read(token)
    return [body, ...executedTexts(body).map(read)]
  })
}

/** The literals that a block gives to `EXECUTE`, as they are or through a function such as `format`. */
export function executedTexts(body: readonly Token[]): Token[] {
  const isExecuted = (index: number) =>
    keyword(body[index - 1]) === 'execute' ||
    (keyword(body[index - 3]) === 'execute' && keyword(body[index - 1]) === '(')
  return body.filter((token, index) => isText(token) && isExecuted(index))
}

/** The SQL statements of a block, without its declarations and assignments: a variable may be called `reset`. */
export function splitBlock(block: readonly Token[]): Token[][] {
  const statements: Token[][] = [[]]
  let cases = 0
  let isDeclaring = false
  block.forEach((token, index) => {
    const word = keyword(token)
    if (word === 'declare' || word === 'begin') isDeclaring = word === 'declare'
    if (isDeclaring) return
    const isInStatement = (statements.at(-1)?.length ?? 0) > 0
    // The THEN and ELSE of a CASE expression start no statement.
    if (word === 'case' && isInStatement && keyword(block[index - 1]) !== 'end') cases++
    else if (word === 'end' && cases > 0) cases--
    if (cases === 0 && BLOCK_WORDS.has(word)) statements.push([])
    else statements.at(-1)?.push(token)
  })
  return statements.filter(([, second]) => ![':', '='].includes(keyword(second)))
}
