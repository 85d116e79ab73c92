import type { Isolation } from '../../config/types.js'
import type { Token } from '../../sql/lexer.js'
import { type TokenList, words } from '../../sql/token-list.js'
import type { Edit, Findings } from './edits.js'
import type { Routines } from './routines.js'
import { findSubjects, otherSchema } from './subjects.js'

/** A statement that is run, though it may not do for every tenant what it does for a single application. */
export interface Caution {
  under: readonly Isolation[]
  problem: string
  fix: string
}

export const SCHEDULES_A_JOB = /\bcron"?\s*\.\s*"?schedule/i
export const JOB_CAUTION: Caution = {
  under: ['schema'],
  problem: `pg_cron runs a job once for the database, and in no tenant. There "public", and a name with no schema, do not mean a tenant's tables.`,
  fix: "If the job works on tenants' tables, unschedule it, and run it for each tenant from the application with tenancy.run().",
}
const EVENT_CAUTION: Caution = {
  under: ['schema'],
  problem:
    "The event trigger's function reads a system catalog. It fires for the whole database, and sees every tenant's objects there.",
  fix: 'Make its look-ups pick objects by oid, or by the schema that the event names.',
}

const NAMES_PUBLIC = /^public$|(?:^|[^\w$./@-])"?public"?\s*\.\s*["a-z_%]/i
const ENDS_A_BRANCH = words('end else elsif elseif exception')
/** For each thing that outlives one target: how a block finds out that it is there, and who shares it. */
const MADE_ONCE: readonly [makes: RegExp, asks: RegExp, under: readonly Isolation[]][] = [
  [
    /^create (role|user|group) (?!mapping)/,
    /^(?:pg_roles|pg_user|pg_authid|to_regrole|exception)$/,
    ['database', 'schema'],
  ],
  [/^create (extension) /, /^pg_extension$/, ['schema']],
  [/^create (publication) /, /^(?:pg_publication|exception)$/, ['schema']],
]

/** `list` has the body of a block or a function in it. */
export function findCautions(head: string, list: TokenList, { calls }: Findings): Caution[] {
  if (head.startsWith('create event trigger ') && calls.size > 0) return [EVENT_CAUTION]
  if (!list.tokens.some(({ value }) => value === 'cron' || value === 'do')) return []
  const schedules = list.some(list.all, (at) => /^cron \. schedule(?:_in_database)? \(/.test(list.phrase(at, 4)))
  return [...(schedules ? [JOB_CAUTION] : []), ...(list.word(0) === 'do' ? findFirstOnlyBranch(list) : [])]
}

/** As in `IF NOT EXISTS (the role) THEN CREATE ROLE …; GRANT … END IF`, which only the first target enters. */
function findFirstOnlyBranch(list: TokenList): Caution[] {
  const clauses = list.clauses()
  return MADE_ONCE.flatMap(([makes, asks, under]) => {
    if (!list.tokens.some(({ value }) => asks.test(value))) return []
    let made: string | undefined
    for (const { from, to } of clauses) {
      const head = `${list.phrase(from, 5)} `
      if (ENDS_A_BRANCH.has(list.word(from)) || ENDS_A_BRANCH.has(list.word(from - 1))) made = undefined
      const isOwn = findSubjects(list.slice({ from, to })).some((subject) => !otherSchema(subject))
      if (made && (isOwn || /^alter (?:publication|default privileges) /.test(head))) {
        return {
          under,
          problem: `A block makes the ${made} if it is missing, and changes the tenant's own objects in the same branch. Only the first tenant finds the ${made} missing, so the others skip those changes.`,
          fix: 'Repeat those changes in a new migration, outside the condition.',
        }
      }
      made = makes.exec(head)?.[1] ?? made
    }
    return []
  })
}

/** The functions that the folder did not make, and that are handed a string in which `public` is left as it is. */
export function findHandedPublic(list: TokenList, edits: readonly Edit[], routines: Routines): string[] {
  const isLeft = ({ kind, value, start, end }: Token) =>
    (kind === 'string' || kind === 'dollar') &&
    NAMES_PUBLIC.test(value) &&
    !edits.some((edit) => edit.start >= start && edit.end <= end)
  const strings = list.tokens.flatMap((token, at) => (isLeft(token) ? at : []))
  const names = new Set<string>()
  for (const at of strings) {
    for (let open = list.parent(at); open > 0; open = list.parent(open)) {
      const name = list.name(open - 1)
      if (name !== undefined && !routines.has(name) && !SCHEDULES_A_JOB.test(list.phrase(open - 3, 3))) names.add(name)
    }
  }
  for (const keyword of ['values', 'in', 'check', 'enum', 'exists', 'array']) names.delete(keyword)
  return [...names]
}
