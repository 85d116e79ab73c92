import { lex } from '../../sql/lexer.js'
import { TokenList } from '../../sql/token-list.js'
import { bodyOf, MAKES_A_ROUTINE } from './body.js'
import type { Routines } from './routines.js'
import { findSubjects, otherSchema, type Subject } from './subjects.js'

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
