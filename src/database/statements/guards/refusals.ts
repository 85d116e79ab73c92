import type { Isolation } from '../../../config/types.js'
import { StatementRefused } from '../../../errors.js'
import type { Token } from '../../../sql/lexer.js'
import type { TokenList } from '../../../sql/token-list.js'
import { type Operand, operandOf, textOf } from './operands.js'

export interface RefusedSql {
  readonly under: readonly Isolation[]
  /** Matches a statement's outline: its tokens in lower case with a space between them, and each string as `''`. */
  readonly outline: RegExp
  readonly message: string
}

const ALL: readonly Isolation[] = ['database', 'schema', 'row']
const SHARED: readonly Isolation[] = ['schema', 'row']

const DECIDED_BY_ISOLATION =
  "SQL can't set the role, the search path or a tenantry.* setting, because the tenant's isolation decides them. To work as another tenant, use tenancy.run()."

const STAYS = 'would stay on the connection, where the next tenant would inherit it.'

const REFUSALS: readonly RefusedSql[] = [
  {
    under: ALL,
    outline: /^(?:begin|start|commit|end|abort|rollback|savepoint|release|prepare transaction)\b/,
    message: "SQL can't begin or end a transaction or savepoint. Use db.transaction() or unitOfWork.run().",
  },
  {
    under: ALL,
    outline: /^copy\b.* (?:from|to) std(?:in|out)\b/,
    message: "COPY can't stream through db. Use a multi-row insert or a select.",
  },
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
    message: `The session state that this statement changes ${STAYS} For a setting, use SET LOCAL in a unit of work.`,
  },
  {
    under: SHARED,
    outline: /\bupdate (?:only )?(?:"?pg_catalog"? \. )?"?pg_settings\b/,
    message: `A setting made through pg_settings ${STAYS} Use SET LOCAL in a unit of work.`,
  },
  {
    under: SHARED,
    outline:
      /^create (?:or replace )?(?:(?:global |local )?temp(?:orary)? |[a-z ]*"?pg_temp"? \. )(?!.* on commit drop\b)/,
    message: `A temporary table or other temporary object ${STAYS} In a unit of work, create a table with ON COMMIT DROP.`,
  },
  {
    under: SHARED,
    outline:
      /(?<!\binsert|\bmerge) into (?:(?:global |local )?temp(?:orary)? (?!from |[,;.])|(?:table )?"?pg_temp"? \. )/,
    message: `The temporary table that SELECT INTO makes ${STAYS} In a unit of work, use CREATE TEMPORARY TABLE … ON COMMIT DROP AS SELECT.`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?pg_(?:try_)?advisory_lock(?:_shared)?"? \(/,
    message: `A session advisory lock ${STAYS} In a unit of work, use pg_advisory_xact_lock(), pg_try_advisory_xact_lock() or their _shared forms.`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?setseed"? \(/,
    message: `The seed that setseed() sets ${STAYS} For a repeatable order, sort by a hash, such as md5(id || seed).`,
  },
  {
    under: SHARED,
    outline: /(?:^| )"?set_limit"? \(/,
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
    message: `A name written as U&"…" can't be checked against the tenant's isolation. Write its characters as they are.`,
  },
  {
    under: ['row'],
    outline: /^truncate\b/,
    message: "TRUNCATE ignores row-level security, and would erase every tenant's rows. Use DELETE.",
  },
]

export const leavesState = ({ message }: RefusedSql) => message.includes(STAYS)

/** The rules that a statement breaks, under whichever isolation. */
export function findRefusals({ tokens }: TokenList): RefusedSql[] {
  const outline = tokens.map((token, index) => outlineOf(token, tokens[index - 1])).join('')
  return REFUSALS.filter((refusal) => refusal.outline.test(outline))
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
  readonly isLocal: Operand | undefined
}

const GUARDED_SETTING = /^(?:search_path|role|session_authorization|tenantry\..*)$/is
export const TRUE = /^\s*(?:t|true|y|yes|on|1)\s*$/i

export function findSettingCalls(list: TokenList): SettingCall[] {
  return list.collect((at) => {
    const args = list.name(at) === 'set_config' ? list.callAt(at)?.args : undefined
    return args && { name: operandOf(list, args[0]), isLocal: operandOf(list, args[2]) }
  })
}

export function refuseSettingCalls(calls: readonly SettingCall[], params: readonly unknown[]): void {
  for (const call of calls) {
    const name = textOf(call.name, params)
    if (name !== undefined && GUARDED_SETTING.test(name)) throw new StatementRefused(DECIDED_BY_ISOLATION)
    if (!TRUE.test(textOf(call.isLocal, params) ?? '')) {
      throw new StatementRefused(
        'Unless its third argument is true, set_config() leaves the setting on the connection, where the next tenant would inherit it. Use set_config(name, value, true) in a unit of work.',
      )
    }
    if (name === undefined) {
      throw new StatementRefused(
        "The name given to set_config() is computed, so it can't be checked against the tenant's isolation. Use set_config(name, value, true) with a literal or a parameter for the name.",
      )
    }
  }
}
