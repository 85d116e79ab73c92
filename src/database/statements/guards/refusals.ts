import type { Isolation } from '../../../config/types.js'
import { StatementRefused } from '../../../errors.js'
import type { Token } from '../../../sql/lexer.js'
import { type Span, type TokenList, words } from '../../../sql/token-list.js'
import { type Operand, operandOf, textOf } from './operands.js'

export interface RefusedSql {
  readonly under: readonly Isolation[]
  /** Matches a statement's outline: its tokens in lower case with a space between them, and each string as `''`. */
  readonly outline: RegExp
  /** A closer look at a statement whose outline matches. */
  readonly confirm?: (list: TokenList) => boolean
  readonly message: string
}

const ALL: readonly Isolation[] = ['database', 'schema', 'row']
const SHARED: readonly Isolation[] = ['schema', 'row']

const DECIDED_BY_ISOLATION =
  "SQL can't set the role, the search path or a tenantry.* setting, because the tenant's isolation decides them. To work as another tenant, use tenancy.run()."

const STAYS = 'would stay on the connection, where the next tenant would inherit it.'

export const CLIENT_COPY: RefusedSql = {
  under: ALL,
  outline: /^copy\b.* std(?:in|out)\b/,
  confirm: (list) => streamOf(list) !== undefined,
  message: 'A COPY to or from the client needs a stream. Use readable() or writable() on a query of db.$client.',
}

/** Wherever its CREATE stands, since EXPLAIN ANALYZE runs the statement, and a block can loop over that. */
export const TEMPORARY_OBJECT: RefusedSql = {
  under: SHARED,
  outline: /temp/,
  confirm: (list) => list.some(list.all, (at) => createsTemporary(list, at)),
  message: `A temporary table or other temporary object ${STAYS} In a unit of work, create a table with ON COMMIT DROP.`,
}

const REFUSALS: readonly RefusedSql[] = [
  {
    under: ALL,
    outline: /^(?:begin|start|commit|end|abort|rollback|savepoint|release|prepare transaction)\b/,
    message: "SQL can't begin or end a transaction or savepoint. Use db.transaction() or unitOfWork.run().",
  },
  CLIENT_COPY,
  {
    under: SHARED,
    outline:
      /^set (?:local |session )?"?(?:search_path|schema|tenantry|role|(?:session )?authorization|session_authorization)\b/,
    message: DECIDED_BY_ISOLATION,
  },
  {
    under: SHARED,
    outline:
      /^(?:set (?!local |transaction |constraints )|(?:reset|discard|listen|prepare|deallocate|load)\b|declare .* with hold for )/,
    message: `The session state that this statement changes ${STAYS} For a setting, use the option pgSettings, or SET LOCAL in a unit of work.`,
  },
  {
    under: SHARED,
    outline: /\bupdate (?:only )?(?:"?pg_catalog"? \. )?"?pg_settings\b/,
    message: `A setting made through pg_settings ${STAYS} Use SET LOCAL in a unit of work.`,
  },
  TEMPORARY_OBJECT,
  {
    under: SHARED,
    outline: / into .*temp/,
    confirm: (list) => list.some(list.all, (at) => selectsIntoTemporary(list, at)),
    message: `The temporary table that SELECT INTO makes ${STAYS} In a unit of work, use CREATE TEMPORARY TABLE … ON COMMIT DROP AS SELECT.`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?pg_(?:try_)?advisory_lock(?:_shared)?"? \(/,
    message: `A session advisory lock ${STAYS} In a unit of work, use unitOfWork.lock(key). For a lock that all tenants share, use pg_advisory_xact_lock(), pg_try_advisory_xact_lock() or their _shared forms.`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?setseed"? \(/,
    message: `The seed that setseed() sets ${STAYS} For a repeatable order, sort by a hash, such as md5(id || seed).`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?set_limit"? \(/,
    // The application may have a table or a function of that name too.
    confirm: (list) =>
      list.some(
        list.all,
        (at) => list.name(at) === 'set_limit' && !list.is(at - 1, 'into') && list.callAt(at)?.args.length === 1,
      ),
    message: `The threshold that set_limit() sets ${STAYS} In a unit of work, use SET LOCAL pg_trgm.similarity_threshold.`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?dblink_connect(?:_u)?"? \(/,
    message: `The link that dblink_connect() opens ${STAYS} Give the connection string to dblink() itself.`,
  },
  {
    under: SHARED,
    outline: /(?:^| )u&"/,
    message: `A name written as U&"…" UESCAPE can't be checked against the tenant's isolation. Write its characters as they are.`,
  },
  {
    under: ['row'],
    outline: /^truncate\b/,
    message: "TRUNCATE ignores row-level security, and would erase every tenant's rows. Use DELETE.",
  },
]

export const leavesState = ({ message }: RefusedSql) => message.includes(STAYS)

/** The rules that a statement breaks, under whichever isolation. */
export function findRefusals(list: TokenList): RefusedSql[] {
  if (onlyPlans(list)) return []
  const { tokens } = list
  const outline = tokens.map((token, index) => outlineOf(token, tokens[index - 1])).join('')
  return REFUSALS.filter((refusal) => refusal.outline.test(outline) && (refusal.confirm?.(list) ?? true))
}

/** An EXPLAIN with no ANALYZE runs nothing. */
const onlyPlans = (list: TokenList) =>
  list.word(0) === 'explain' && !list.tokens.some(({ value }) => /^(?:analy[sz]e|uescape)$/.test(value))

/** The stream that a COPY to or from the client needs. Postgres takes STDIN and STDOUT for the same. */
export function streamOf(list: TokenList): 'readable' | 'writable' | undefined {
  const at = list.word(0) === 'copy' ? list.find(list.all, 'from', 'to') : undefined
  if (at === undefined || !list.is(at + 1, 'stdin', 'stdout')) return undefined
  return list.word(at) === 'to' ? 'readable' : 'writable'
}

const isTemporarySchema = (list: TokenList, at: number) => /^pg_temp(?:_\d+)?$/.test(list.name(at) ?? '')

/** Whether the name that starts at `at` is in the temporary schema. The database's name may come first. */
const isTemporaryName = (list: TokenList, at: number) =>
  list.word(at + 1) === '.' &&
  (isTemporarySchema(list, at) || (isTemporarySchema(list, at + 2) && list.word(at + 3) === '.'))

const BEFORE_NEW_NAME =
  words(`or replace global local unlogged recursive materialized foreign default if not exists table view
  sequence function procedure aggregate type domain collation conversion statistics operator class family text search
  configuration dictionary parser template`)

function createsTemporary(list: TokenList, from: number): boolean {
  if (list.word(from) !== 'create') return false
  const rest = { from, to: list.length }
  if (list.word(from + 1) === 'extension') return list.some(rest, (at) => isTemporarySchema(list, at))
  let at = from + 1
  while (BEFORE_NEW_NAME.has(list.word(at)) && list.word(at + 1) !== '.') at++
  const isDeclared = list.is(at, 'temp', 'temporary') && list.is(at - 1, 'create', 'replace', 'global', 'local')
  if (!isDeclared && !isTemporaryName(list, at)) return false
  return !list.some(rest, (on) => list.word(on) === 'on' && list.phrase(on, 3) === 'on commit drop')
}

function selectsIntoTemporary(list: TokenList, into: number): boolean {
  if (list.word(into) !== 'into') return false
  // INSERT and MERGE are no reserved words, so a column may have either for its name.
  const startsStatement =
    into === 1 ||
    list.is(into - 2, '(', ')', 'in', 'for', 'query', 'analyze', 'analyse', 'verbose', 'do', 'also', 'instead')
  if (list.is(into - 1, 'insert', 'merge') && startsStatement) return false
  let at = into + 1
  while (list.is(at, 'global', 'local', 'unlogged', 'table') && list.word(at + 1) !== '.') at++
  // In a block, `temp` may be a variable.
  const hasName = list.name(at + 1) !== undefined && !list.is(at + 1, 'from', 'using')
  return (list.is(at, 'temp', 'temporary') && hasName) || isTemporaryName(list, at)
}

function outlineOf({ kind, value, start }: Token, previous: Token | undefined): string {
  // The three tokens of U&"…" stay together, unlike those of the operation `u & "…"`.
  const isJoined =
    !previous || (previous.end === start && (value === '&' || (previous.value === '&' && kind === 'quoted')))
  const space = isJoined ? '' : ' '
  if (kind === 'string' || kind === 'dollar') return `${space}''`
  // No keyword may be found inside a quoted name.
  return kind === 'quoted' ? `${space}"${value.toLowerCase().replace(/[\s"]/g, '_')}"` : space + value
}

/** A call of `set_config(name, value, is_local)`. */
export interface SettingCall {
  readonly name: Operand | undefined
  /** The literal that a computed name starts with. One that can't be read is empty. */
  readonly prefix: string | undefined
  readonly isLocal: Operand | undefined
  /** Its statement does nothing but make settings. */
  readonly isWholeStatement: boolean
}

const GUARDED_SETTING = /^(?:search_path|role|session_authorization|tenantry\..*)$/is
const GUARDED_STARTS = ['search_path', 'role', 'session_authorization', 'tenantry.']
export const TRUE = /^\s*(?:t|true|y|yes|on|1)\s*$/i

export function findSettingCalls(list: TokenList): SettingCall[] {
  return list.collect((at) => {
    const args = list.name(at) === 'set_config' ? list.callAt(at)?.args : undefined
    if (!args?.[0]) return undefined
    const isWholeStatement = list.word(0) === 'select' && at === (list.word(2) === '.' ? 3 : 1)
    return {
      name: operandOf(list, args[0]),
      prefix: prefixOf(list, args[0]),
      isLocal: operandOf(list, args[2]),
      isWholeStatement,
    }
  })
}

function prefixOf(list: TokenList, { from }: Span): string | undefined {
  const text = list.text(list.phrase(from, 2) === 'concat (' ? from + 2 : from)
  return text?.includes('\\') ? '' : text
}

export function refuseSettingCalls(calls: readonly SettingCall[], params: readonly unknown[]): void {
  for (const call of calls) {
    const name = textOf(call.name, params)
    if (name !== undefined && GUARDED_SETTING.test(name)) throw new StatementRefused(DECIDED_BY_ISOLATION)
    if (!TRUE.test(textOf(call.isLocal, params) ?? '')) {
      throw new StatementRefused(
        'Unless its third argument is true, set_config() leaves the setting on the connection, where the next tenant would inherit it. Use the option pgSettings, or set_config(name, value, true) in a unit of work.',
      )
    }
    const prefix = name === undefined ? call.prefix?.toLowerCase() : undefined
    if (prefix !== undefined && GUARDED_STARTS.some((start) => start.startsWith(prefix) || prefix.startsWith(start))) {
      throw new StatementRefused(
        "The name given to set_config() is computed, and may be one that the tenant's isolation decides. Use set_config(name, value, true) with a literal or a parameter for the name.",
      )
    }
  }
}
