import { type Pausable, runAtOnce } from '../../config/pausable.js'
import { keyword, lex, type Token, UnclosedError } from '../../sql/lexer.js'
import { type Span, TokenList, words } from '../../sql/token-list.js'
import { bodyOf, withBody } from './body.js'
import { type Caution, findCautions, findHandedPublic } from './cautions.js'
import type { Edit } from './edits.js'
import { piecesOf, plainRowsIn, replacing } from './pieces.js'
import { findOmission, findRefusals, type Omission, type RefusedMigrationSql } from './refusals.js'
import { isSharedCall, noteDefinitions, Routines } from './routines.js'
import { findStandalone, type Standalone } from './standalone.js'
import { findSubjects, otherSchema, type Subject } from './subjects.js'
import { findTenantEdits } from './tenant-edits.js'

/**
 * - `own` is run for every target.
 * - `shared` and `extension` are run once for all the `schema` tenants of a database.
 * - `shared call` is too, but the function that it calls may lie in the tenant's schema.
 * - `server` makes something that belongs to the server or the database, so a later target finds it there.
 * - `publication` is one for the database, and gets the tables of each `schema` tenant.
 * - `begin` and `commit` are never sent: they mark where the file's steps end.
 */
export type StatementKind =
  'own' | 'shared' | 'shared call' | 'extension' | 'server' | 'publication' | 'begin' | 'commit'

/** A statement that changes a setting. `name` is `all` for RESET ALL. */
export interface Setting {
  name: string
  /** Whether it ends with its transaction. */
  isLocal: boolean
  /** Whether it goes back to the default. */
  resets: boolean
}

/** One statement of a migration, read once for all targets. */
export interface Statement {
  line: number
  text: string
  /** For searching: `text`, without the megabytes of values that a seed may have. It is never sent. */
  gist: string
  kind: StatementKind
  /** What changes in `text` for a `schema` tenant. */
  edits: Edit[]
  /** The functions that it calls and that read a system catalog or commit. */
  calls: readonly string[]
  /** Whether it installs an extension from within a block. */
  installs: boolean
  /** The functions that it hands a string with `public` in it, which is not rewritten. */
  handsPublicTo: readonly string[]
  subjects: Subject[]
  /** Every name in it, and every qualified one as `schema.name`. */
  names: ReadonlySet<string>
  refusals: RefusedMigrationSql[]
  cautions: Caution[]
  omission?: Omission | undefined
  setting?: Setting | undefined
  standalone?: Standalone | undefined
}

const KINDS: readonly [RegExp, StatementKind][] = [
  [/^(?:begin|start transaction) /, 'begin'],
  [/^(?:commit|end) (?!prepared )/, 'commit'],
  [/^(?:create|alter|comment on) extension /, 'extension'],
  [/^(?:create|alter) (?:server|foreign data wrapper|user mapping|event trigger) /, 'shared'],
  [/^drop (?:user mapping|event trigger) /, 'shared'],
  [/^create (?:role|user|group|cast(?!.* with function )) /, 'server'],
  [/^(?:create|alter|drop) publication /, 'publication'],
]

/** Never throws: text that can't be read becomes one statement that is refused. */
export function readStatements(sql: string, routines = new Routines()): Statement[] {
  return runAtOnce(readingStatements(sql, routines))
}

export function* readingStatements(sql: string, routines: Routines): Pausable<Statement[]> {
  const lineAt = lineCounter(sql)
  const statements: Statement[] = []
  let rows = noRows()
  /** Where the statement that is being read starts. Positions count from there, and between statements from 0. */
  let start = 0
  try {
    for (const piece of piecesOf(sql)) {
      const tokens = piece ? withoutPsqlGuards(sql, piece.tokens) : []
      if (piece && tokens[0]) {
        start = tokens[0].start
        const line = lineAt(start)
        const read = () => readStatement(sql.slice(start, tokens.at(-1)?.end), tokens, line, routines)
        const parts = splitMixedGrant(sql, new TokenList(tokens))
        if (parts) statements.push(...parts.map((text) => readStatement(text, lex(text), line, routines)))
        else if (!piece.isLast) addRows(rows, read(), piece.rowsFrom - start)
        else if (keyword(tokens[0]) === 'do') statements.push(yield* readBlock(sql, tokens, line, routines))
        else {
          statements.push(withRows(read(), rows))
          if (rows.names.size > 0) rows = noRows()
        }
        start = 0
      }
      yield
    }
    return statements
  } catch (error) {
    if (error instanceof UnclosedError) return [unreadable(lineAt(start + error.offset), `Here ${error.message}.`)]
    if (!(error instanceof RangeError)) throw error
    return [unreadable(lineAt(start), 'Its brackets or strings are nested too deeply to be read. Nest fewer of them.')]
  }
}

/** A statement with more characters is taken for a seed. */
const LONG = 20_000

/** A write that calls every name of the seed. */
const seedGist = (names: ReadonlySet<string>) => `insert into ${[...names].map((name) => `"${name}"()`).join(' ')}`

function* readBlock(sql: string, tokens: Token[], line: number, routines: Routines): Pausable<Statement> {
  const list = new TokenList(tokens)
  const text = list.writtenIn(sql)
  const body = bodyOf(list)
  if (text.length <= LONG || body?.kind !== 'dollar') return readStatement(text, tokens, line, routines)
  const spans = yield* plainRowsIn(body.value)
  const value = yield* replacing(body.value, spans, (length) => ' '.repeat(length))
  const short = yield* replacing(body.value, spans, () => ' ')
  const shortened = tokens.map((token) => (token === body ? { ...body, value } : token))
  const tag = sql.slice(body.start, body.start + (body.end - body.start - value.length) / 2)
  return { ...readStatement(text, shortened, line, routines), gist: `do ${tag}${short}${tag}` }
}

function unreadable(line: number, reason: string): Statement {
  const refusals: RefusedMigrationSql[] = [{ under: ['database', 'schema', 'row'], reason }]
  const nothing = { edits: [], calls: [], installs: false, handsPublicTo: [], subjects: [], cautions: [] }
  return { line, text: '', gist: '', kind: 'own', refusals, names: new Set(), ...nothing }
}

/** What was found in the earlier pieces of a long statement. */
const noRows = () => ({
  edits: [] as Edit[],
  names: new Set<string>(),
  calls: new Set<string>(),
  handsPublicTo: new Set<string>(),
  refusals: new Map<string, RefusedMigrationSql>(),
})
type Rows = ReturnType<typeof noRows>

function addRows(rows: Rows, piece: Statement, from: number): void {
  rows.edits.push(...piece.edits.filter(({ start }) => start >= from))
  for (const key of ['names', 'calls', 'handsPublicTo'] as const) for (const name of piece[key]) rows[key].add(name)
  for (const refusal of piece.refusals) rows.refusals.set(refusal.reason, refusal)
}

function withRows(last: Statement, rows: Rows): Statement {
  if (rows.names.size === 0) return last
  addRows(rows, last, 0)
  const { edits, names, calls, handsPublicTo, refusals } = rows
  return {
    ...last,
    gist: seedGist(names),
    edits,
    names,
    calls: [...calls],
    handsPublicTo: [...handsPublicTo],
    refusals: [...refusals.values()],
  }
}

/** pg_dump puts `\restrict` and `\unrestrict` lines round its output. They mean something to psql alone. */
function withoutPsqlGuards(sql: string, tokens: Token[]): Token[] {
  const [first, second] = tokens
  if (first === undefined || keyword(first) !== '\\' || !/^(?:un)?restrict$/.test(keyword(second))) return tokens
  const lineEnd = sql.indexOf('\n', first.start)
  return lineEnd < 0
    ? []
    : withoutPsqlGuards(
        sql,
        tokens.filter(({ start }) => start > lineEnd),
      )
}

function readStatement(text: string, inFile: Token[], line: number, routines: Routines): Statement {
  const offset = inFile[0]?.start ?? 0
  const tokens = inFile.map((token) => ({ ...token, start: token.start - offset, end: token.end - offset }))
  const list = new TokenList(tokens)
  const code = withBody(list)
  const subjects = findSubjects(code)
  const head = `${list.phrase(0, tokens.length)} `
  const kind = KINDS.find(([pattern]) => pattern.test(head))?.[1] ?? kindByEffect(list, subjects, routines)
  noteDefinitions(list, subjects, routines)
  const findings = findTenantEdits(text, routines, { list })
  const standalone = findStandalone(list)
  return {
    line,
    text,
    gist: text.length > LONG && list.is(0, 'insert') ? seedGist(namesIn(code)) : text,
    kind,
    edits: findings.edits,
    calls: [...findings.calls],
    installs: findings.installs,
    handsPublicTo: findHandedPublic(code, findings.edits, routines),
    subjects,
    names: namesIn(code),
    refusals:
      standalone && !standalone.onlyIfPartitioned
        ? []
        : findRefusals({ head, code, subjects, findings, isShared: kind === 'shared' }),
    cautions: findCautions(head, code, findings),
    omission: findOmission(head),
    setting: settingOf(list, head),
    standalone,
  }
}

function kindByEffect(list: TokenList, subjects: readonly Subject[], routines: Routines): StatementKind {
  if (subjects.some(otherSchema)) return 'shared'
  return isSharedCall(list, routines) ? 'shared call' : 'own'
}

function settingOf(list: TokenList, head: string): Setting | undefined {
  const config = /^select (?:pg_catalog \. )?set_config \( \? , \? , (true|false) \) $/.exec(head)
  if (config) {
    const name = list.tokens.find(({ kind }) => kind === 'string')?.value.toLowerCase() ?? ''
    return { name, isLocal: config[1] === 'true', resets: false }
  }
  if (!/^(?:reset|set(?! constraints | transaction )) /.test(head)) return undefined
  const from = list.is(1, 'local', 'session') ? 2 : 1
  const parts = list.tokens.slice(from, list.endOfName(from)).map(({ value }) => value.toLowerCase())
  return { name: parts.join(''), isLocal: list.word(1) === 'local', resets: /^reset | default $/.test(head) }
}

function namesIn(code: TokenList): Set<string> {
  const names = new Set<string>()
  for (let at = 0; at < code.length; at++) {
    const name = code.name(at)
    if (name !== undefined) names.add(name)
    if (name !== undefined && code.word(at + 1) === '.') names.add(`${name}.${code.name(at + 2)}`)
  }
  return names
}

/** Takes offsets in rising order. */
function lineCounter(sql: string): (offset: number) => number {
  let line = 1
  let lineEnd = sql.indexOf('\n')
  return (offset) => {
    for (; lineEnd >= 0 && lineEnd < offset; lineEnd = sql.indexOf('\n', lineEnd + 1)) line++
    return line
  }
}

const GRANTED_KINDS = words('table sequence function procedure routine type domain schema')

/**
 * A GRANT or REVOKE on both the tenant's objects and shared ones, as a statement for each kind: one is run for every
 * tenant, and the other once. Any other statement gives none.
 */
function splitMixedGrant(sql: string, list: TokenList): string[] | undefined {
  if (!list.is(0, 'grant', 'revoke')) return undefined
  const on = list.find(list.all, 'on')
  const to = list.outer(list.all).findLast((at) => list.word(at) === (list.word(0) === 'grant' ? 'to' : 'from'))
  if (on === undefined || to === undefined) return undefined
  const isKind = GRANTED_KINDS.has(list.word(on + 1)) && !list.is(on + 2, ',', '.')
  const from = on + (list.word(on + 1) === 'all' ? 5 : isKind ? 2 : 1)
  if (from >= to) return undefined

  const items = list.split({ from, to })
  const shared = items.filter((item) =>
    findSubjects(new TokenList([...list.tokens.slice(0, from), ...list.slice(item).tokens])).some(otherSchema),
  )
  if (shared.length === 0 || shared.length === items.length) return undefined
  const textOf = (span: Span) => list.writtenIn(sql, span)
  return [items.filter((item) => !shared.includes(item)), shared].map(
    (some) =>
      `${textOf({ from: 0, to: from })} ${some.map(textOf).join(', ')} ${textOf({ from: to, to: list.length })}`,
  )
}
