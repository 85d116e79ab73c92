import { lex } from '../../sql/lexer.js'
import { type Call, type Span, TokenList } from '../../sql/token-list.js'
import { bodyOf, MAKES_A_ROUTINE } from './body.js'
import { findSubjects, otherSchema, type Subject } from './subjects.js'

/** What a function does with a parameter: runs it as SQL, reads it as an object's name, or takes it as a schema. */
export type Use = 'sql' | 'name' | 'schema'

/** A function that a migration has made. Later statements may call it to look things up or to run SQL for them. */
export class Routine {
  constructor(
    private readonly parameters: readonly { name: string | undefined; use: Use | undefined }[],
    /** Among itself and what it calls, those that read a system catalog or commit, and so are changed for a call. */
    readonly changed: ReadonlySet<string>,
  ) {}

  argumentsFor(list: TokenList, { args }: Call, use: Use): Span[] {
    return args.flatMap(({ from, to }, position) => {
      const isNamed = ['= >', ': ='].includes(list.phrase(from + 1, 2))
      const parameter = isNamed
        ? this.parameters.find(({ name }) => name === list.name(from))
        : this.parameters[position]
      return parameter?.use === use ? { from: isNamed ? from + 3 : from, to } : []
    })
  }
}

/** What the folder's statements have made so far, by name without a schema. */
export class Routines extends Map<string, Routine> {
  /** The views that show a system catalog's rows for every schema. */
  readonly catalogViews = new Set<string>()
  /** The objects of which each tenant has its own. */
  readonly ownNames = new Set<string>()
  /** For each definition of a function: the bare names in it, if it changes shared objects and no others. */
  readonly sharedWriters = new Map<string, (readonly string[] | undefined)[]>()
}

const MAY_DIFFER_BY_TENANT = /^(?:execute|public|information_schema|nextval|setval|(?:current|pg|to)_\w+|reg\w+)$/
const SAME_FOR_ALL = /^(?:current_(?:date|timestamp)|to_(?:char|date|jsonb?|number|timestamp|tsvector))$/
const SCHEDULES = /^select cron \. (?:schedule|unschedule|schedule_in_database|alter_job) \( /

/** Remembers what a statement makes, for `isSharedCall` to judge later ones by. */
export function noteDefinitions(list: TokenList, subjects: readonly Subject[], routines: Routines): void {
  for (const subject of subjects) if (subject.name && !otherSchema(subject)) routines.ownNames.add(subject.name)
  const name = subjects[0]?.name
  if (name === undefined || !MAKES_A_ROUTINE.test(list.phrase(0, 5))) return
  // Overloads go by one name, so every definition counts.
  routines.sharedWriters.set(name, [...(routines.sharedWriters.get(name) ?? []), namesInSharedWriter(list, routines)])
}

/** The names with no schema in a function that changes shared objects and no others. Any other function has none. */
function namesInSharedWriter(definition: TokenList, routines: Routines): string[] | undefined {
  const body = bodyOf(definition)
  if (body?.kind !== 'dollar') return undefined
  const list = new TokenList(lex(`do; ${body.value}`))
  const subjects = findSubjects(list)
  if (subjects.length === 0 || !subjects.every(otherSchema)) return undefined
  const names: string[] = []
  for (let at = 1; at < list.length; at++) {
    const name = list.name(at)
    if (name === undefined) continue
    const mayBeOwnTable = list.is(at - 1, 'from', 'join') && !list.is(at + 1, '.', '(')
    const differs = MAY_DIFFER_BY_TENANT.test(name) && !SAME_FOR_ALL.test(name)
    if (mayBeOwnTable || differs || routines.has(name)) return undefined
    if (list.word(at - 1) !== '.') names.push(name)
  }
  return names
}

/**
 * Whether a statement does nothing but call a function whose work is the same for every tenant, and lands in what they
 * share. pg_cron's jobs are such work, as a job's name is one for the database.
 */
export function isSharedCall(list: TokenList, routines: Routines): boolean {
  if (SCHEDULES.test(`${list.phrase(0, 5)} `)) {
    return list.tokens.every((_, at) => {
      const readsAnother = list.is(at, 'from', 'join') && list.word(at + 1) !== 'cron'
      return !readsAnother && !list.word(at).startsWith('current_')
    })
  }
  if (!list.is(0, 'select', 'call')) return false
  const open = list.endOfName(list.phrase(1, 2) === '* from' ? 3 : 1)
  if (list.word(open) !== '(' || list.partner(open) !== list.length - 1) return false
  const isComputed = (at: number) => list.word(at) === '(' || /^(?:current_|reg)/.test(list.word(at))
  if (list.some({ from: open + 1, to: list.length }, isComputed)) return false
  const definitions = routines.sharedWriters.get(list.name(open - 1) ?? '')
  return definitions?.every((names) => names?.every((name) => !routines.ownNames.has(name))) ?? false
}
