import type { Isolation } from '../../config/types.js'
import { quote } from '../../errors.js'
import type { TokenList } from '../../sql/token-list.js'
import type { Findings } from './edits.js'
import { otherSchema, type Subject } from './subjects.js'

export interface RefusedMigrationSql {
  under: readonly Isolation[]
  /** What is refused, why, and what to do. */
  reason: string
}

interface Reading {
  /** The statement's keywords and symbols, each followed by a space. */
  head: string
  code: TokenList
  subjects: readonly Subject[]
  findings: Findings
  isShared: boolean
}

type Rule = readonly [pattern: RegExp, under: readonly Isolation[], reason: string]

const ALL: readonly Isolation[] = ['database', 'schema', 'row']
const BY_HAND = 'Take it out of the file, and run it by hand.'
const WHOLE_SERVER = `can't run in a transaction, and reaches beyond the target's own tables. ${BY_HAND}`

/** The first group of each pattern names what is refused. */
const REFUSED: readonly Rule[] = [
  [/^(reindex) (?:\( .* \) )?(?:schema|database|system) /, ALL, `of a schema or a database ${WHOLE_SERVER}`],
  [/^(discard all|alter system|(?:create|drop) (?:database|tablespace|subscription)) /, ALL, WHOLE_SERVER],
  [
    /^alter table .* (detach partition) .*concurrently /,
    ALL,
    "CONCURRENTLY can't be resumed if the run is cut off. Leave out CONCURRENTLY.",
  ],
  [
    /^(abort|(?:prepare transaction|commit prepared)|rollback(?! (?:work |transaction )?to )) /,
    ALL,
    'would leave the ledger unsure of what the file has done. Take it out, with the statements that it should undo.',
  ],
  [
    /^(begin|start transaction|set transaction) .*(?:serializable|repeatable read) /,
    ALL,
    'asks for an isolation level, and each step runs at READ COMMITTED. Take the level out, and LOCK the tables that must not change meanwhile.',
  ],
  [/^(copy) .* (?:from stdin|to stdout) /, ALL, 'through the client works only in psql. Write INSERT statements.'],
  [/^(\\ \w+) /, ALL, 'is a command of psql, and not SQL. Take it out.'],
  [
    /^(alter (?:role|user|group)) \S+ rename /,
    ['database', 'schema'],
    `… RENAME changes a role of the whole server, which each new tenant's migrations need under its old name. ${BY_HAND}`,
  ],
  [
    /^(drop (?:extension|server|foreign data wrapper)(?= .* cascade )|drop owned|reassign owned) /,
    ['schema'],
    `acts on the whole database, and so on the tables of every tenant in it. ${BY_HAND}`,
  ],
]

const OMITTED: readonly Rule[] = [
  [
    /^(drop (?:role|user|group))(?! mapping) /,
    ['database', 'schema'],
    'was left out, because a role belongs to the whole server.',
  ],
  [
    /^(drop (?:extension|server|foreign data wrapper))(?! .* cascade ) /,
    ['schema'],
    'was left out, because it acts on the whole database.',
  ],
]

const matching = (rules: readonly Rule[], head: string): RefusedMigrationSql[] =>
  rules.flatMap(([pattern, under, reason]) => {
    const named = pattern.exec(head)?.[1]
    if (named === undefined) return []
    return { under, reason: `${named.startsWith('\\') ? named.replace(' ', '') : named.toUpperCase()} ${reason}` }
  })

/** A statement that is left out with a warning, because other tenants may still need what it would drop. */
export interface Omission extends RefusedMigrationSql {
  fix: string
}

export function findOmission(head: string): Omission | undefined {
  const [found] = matching(OMITTED, head)
  return found && { ...found, fix: 'Run it by hand once every tenant is migrated, unless a new tenant would need it.' }
}

export function findRefusals(reading: Reading): RefusedMigrationSql[] {
  const refusals = matching(REFUSED, reading.head)
  const underSchema = schemaRefusal(reading)
  if (underSchema) refusals.push({ under: ['schema'], reason: underSchema })
  if (turnsRowSecurityOn(reading)) {
    const reason = 'Turning row_security on could make a backfill miss rows without an error. Take it out.'
    refusals.push({ under: ['row'], reason })
  }
  return refusals
}

function schemaRefusal({ head, subjects, findings, isShared }: Reading): string | undefined {
  if (subjects.some(({ schema, name, ends }) => schema === 'public' && name === undefined && ends)) {
    return `The schema "public" stands for the tenant's own schema, which a migration can't drop or rename. Drop the objects in it by name.`
  }
  const callsOwnFunction = /^create event trigger .* (?:function|procedure) \S+ \( /.test(head)
  if (callsOwnFunction || (isShared && (findings.namesOwn || !subjects.every(otherSchema)))) {
    const own = subjects.find((each) => !otherSchema(each))?.name ?? findings.edits.find(({ name }) => name)?.name
    return tiesToATenant(subjects, own)
  }
  return findings.problems[0]
}

/** Why a statement on a shared object may not use the tenant's object `own`. */
export function tiesToATenant(subjects: readonly Subject[], own: string | undefined): string {
  const shared = subjects.find(otherSchema)
  const named = (name: string | undefined) => (name ? `, ${quote(name, 130)},` : '')
  return `It ties an object that all tenants share${named(shared && [shared.schema, shared.name].filter(Boolean).join('.'))} to an object${named(own)} of which each tenant has its own copy. Keep shared objects free of tenants' objects, and give each kind a statement of its own.`
}

/** A function may set it for itself, and a RESET of the file's own is followed by our setting. */
function turnsRowSecurityOn({ head, code }: Reading): boolean {
  if (/^(?:create|alter|reset) |^set .* default $/.test(head)) return false
  return code.tokens.some((token, index) => {
    if (token.value.toLowerCase() !== 'row_security') return false
    const sets =
      token.kind === 'string'
        ? code.is(index - 2, 'set_config')
        : code.is(index - 1, 'set', 'reset', 'local', 'session')
    return sets && !['off', 'false'].includes(code.tokens[index + 2]?.value.toLowerCase() ?? '')
  })
}
