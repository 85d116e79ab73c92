import { quoteName } from '../../sql/quoting.js'
import { type Span, TokenList } from '../../sql/token-list.js'
import { withBody } from '../schema-rewriter/body.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { findSubjects, otherSchema, type Subject } from '../schema-rewriter/subjects.js'
import type { MigrationFile } from './migration-files.js'

/** A privilege in lower case, on a whole relation or on one column. */
export interface Right {
  privilege: string
  column?: string | null | undefined
}

/** One GRANT or REVOKE, as it bears on one relation. */
export interface RightsChange {
  gives: boolean
  /** With `ALL`, there is no list. */
  rights: Right[] | undefined
  roles: string[]
  /** Whether it is in a block, which may have passed it by. */
  isInBlock: boolean
  /** Whether it is in the file that made the relation. */
  isAtBirth: boolean
}

interface Written {
  file: MigrationFile
  /** Empty for the target's own. */
  schema: string
  isSequence: boolean
  changes: RightsChange[]
}

const MAKES_A_RELATION = /\bcreate\s+(?:\w+\s+){0,3}?(?:table|view|sequence)\b|\brename\s+to\b/i
const ROUTINE = /^create\s+(?:or\s+replace\s+)?(?:function|procedure)\b/i
const keyOf = (subject: Subject) => `${otherSchema(subject) ?? ''}.${subject.name}`

/**
 * What a folder's text says about relations and the rights to them. The server knows better what the rights are, so
 * this is asked only where the server can't tell: who made a relation, and what a role that is gone was left with.
 */
export class WrittenRights {
  static readonly #known = new WeakMap<readonly MigrationFile[], WrittenRights>()
  readonly #relations = new Map<string, Written>()
  readonly #dropped = new Set<string>()
  /** The words of blocks and functions that make relations, whose names may lie in strings. */
  readonly #wordsInCode = new Set<string>()
  /** The REVOKEs that each function of the folder may run. */
  readonly #revokesIn = new Map<string, string[]>()

  static of(files: readonly MigrationFile[]): WrittenRights {
    const known = WrittenRights.#known.get(files) ?? new WrittenRights(files)
    WrittenRights.#known.set(files, known)
    return known
  }

  private constructor(private readonly files: readonly MigrationFile[]) {
    for (const file of files) {
      for (const statement of file.statements) {
        if (/^(?:create|alter|drop|grant|revoke|do|select|call)\b/i.test(statement.text)) this.#read(file, statement)
      }
    }
  }

  /** With no files, something else makes the tables, and all of them count. */
  makes(schema: string, name: string): boolean {
    if (this.files.length === 0 || this.#wordsInCode.has(name)) return true
    return [`${schema}.${name}`, `.${name}`].some((key) => this.#relations.has(key) && !this.#dropped.has(key))
  }

  changesOf(schema: string, name: string): readonly RightsChange[] {
    return (this.#relations.get(`${schema}.${name}`) ?? this.#relations.get(`.${name}`))?.changes ?? []
  }

  /** The text of each REVOKE that running `statement` may come to, also in a string or through a function. */
  revokesOf(statement: Statement): string[] {
    return /^(?:revoke|do|select|call)\b/i.test(statement.text) ? this.#revokesWithin(statement) : []
  }

  #revokesWithin({ gist: text, names }: Statement): string[] {
    const called = [...this.#revokesIn].flatMap(([name, revokes]) => (names.has(name) ? revokes : []))
    return [...new Set([...(text.match(/\brevoke\b[^;]*/gi) ?? []), ...called])]
  }

  #read(file: MigrationFile, statement: Statement): void {
    const { gist: text, names, subjects } = statement
    const isRoutine = ROUTINE.test(text)
    const isBlock = /^do\b/i.test(text)
    if (isRoutine) this.#revokesIn.set(subjects[0]?.name ?? '', this.#revokesWithin(statement))
    const runsCode = isRoutine || isBlock || /^(?:select|call)\b/i.test(text)
    if (runsCode && (MAKES_A_RELATION.test(text) || (!isRoutine && !isBlock && names.has('into')))) {
      for (const [word] of text.matchAll(/[\p{L}_][\p{L}\p{N}_$]*/gu))
        this.#wordsInCode.add(word).add(word.toLowerCase())
      for (const name of names) this.#wordsInCode.add(name)
    }
    const changesRights = names.has('grant') || names.has('revoke')
    if (isBlock && (changesRights || names.has('create'))) {
      const code = withBody(TokenList.of(text))
      for (const clause of code.clauses()) this.#readClause(file, code.slice(clause), true)
    } else if (!runsCode && (changesRights || subjects.some(({ ends }) => ends))) {
      this.#readClause(file, TokenList.of(text), false)
    } else if (!runsCode) this.#noteMade(file, text.slice(0, 200), subjects)
  }

  #noteMade(file: MigrationFile, head: string, [subject]: readonly Subject[]): void {
    const kind = /^create\s+(?:\w+\s+){0,3}?(table|view|sequence)\b/i.exec(head)?.[1]
    if (kind === undefined || subject === undefined) return
    const key = keyOf(subject)
    if (!this.#dropped.delete(key) && this.#relations.has(key)) return
    const isSequence = kind.toLowerCase() === 'sequence'
    this.#relations.set(key, { file, schema: otherSchema(subject) ?? '', isSequence, changes: [] })
  }

  #readClause(file: MigrationFile, list: TokenList, isInBlock: boolean): void {
    const subjects = findSubjects(list)
    if (list.is(0, 'grant', 'revoke')) this.#readChange(file, list, subjects, isInBlock)
    else if (list.is(0, 'create')) this.#noteMade(file, list.phrase(0, 6), subjects)
    else if (/^drop (?:\w+ )?(?:table|view|sequence) /.test(list.phrase(0, 4)) && !isInBlock) {
      for (const subject of subjects) this.#dropped.add(keyOf(subject))
    } else if (list.is(0, 'alter') && subjects[0]?.ends) {
      const [from, to] = subjects
      const written = this.#relations.get(keyOf(from))
      const moved = to ? { ...from, schema: to.schema } : { ...from, name: list.name(list.length - 1) }
      if (written === undefined) return
      // The old name stays, for a target that is behind.
      this.#relations.set(keyOf(moved), { ...written, schema: otherSchema(moved) ?? '', changes: [...written.changes] })
      this.#dropped.delete(keyOf(moved))
    }
  }

  #readChange(file: MigrationFile, list: TokenList, subjects: readonly Subject[], isInBlock: boolean): void {
    const gives = list.is(0, 'grant')
    const on = list.find(list.all, 'on')
    const to = list.outer(list.all).findLast((at) => list.is(at, gives ? 'to' : 'from'))
    if (on === undefined || to === undefined || list.phrase(1, 2) === 'grant option') return
    const roles = list.split({ from: to + 1, to: list.length }).flatMap(({ from }) => list.name(from) ?? [])
    const rights = list.is(1, 'all')
      ? undefined
      : list.split({ from: 1, to: on }).flatMap((each) => rightsIn(list, each))
    const wholesale = /^all (tables|sequences)$/.exec(list.phrase(on + 1, 2))?.[1]
    const schemas = subjects.map((subject) => otherSchema(subject) ?? '')
    const relations = wholesale
      ? [...this.#relations.values()].filter(
          ({ schema, isSequence }) => schemas.includes(schema) && isSequence === (wholesale === 'sequences'),
        )
      : subjects.flatMap((subject) => this.#relations.get(keyOf(subject)) ?? [])
    for (const each of relations) each.changes.push({ gives, rights, roles, isInBlock, isAtBirth: each.file === file })
  }
}

function rightsIn(list: TokenList, { from, to }: Span): Right[] {
  const privilege = list.word(from)
  if (to === from + 1) return [{ privilege }]
  return list.split({ from: from + 2, to: to - 1 }).map((column) => ({ privilege, column: list.name(column.from) }))
}

/** What `changes` leave of a role's `usual` rights. A file that makes a relation and grants it says what they are. */
export function rightsAfter(changes: readonly RightsChange[], usual: readonly Right[]): Right[] {
  const isUsual = ({ privilege }: Right) => usual.some((each) => each.privilege === privilege)
  const bearing = changes.filter(({ rights = usual }) => rights.some(isUsual))
  let held = bearing[0]?.gives && bearing[0].isAtBirth ? [] : [...usual]
  for (const { gives, rights = usual } of bearing) {
    held = gives ? [...held, ...rights.filter(isUsual)] : held.filter((right) => !covers(rights, right))
  }
  return held
}

export const covers = (rights: readonly Right[], { privilege, column }: Right) =>
  rights.some((each) => each.privilege === privilege && (!each.column || each.column === column))

export const spellRights = (rights: readonly Right[]) =>
  [
    ...new Set(rights.map(({ privilege, column }) => (column ? `${privilege} (${quoteName(column)})` : privilege))),
  ].join(', ')

/** A part of the REVOKE is only known at run time. */
const IS_OPEN = /%|\|\||'\s*,/

/** Whether the text of a REVOKE may be about this relation and this role. */
export function mayRevoke(revoke: string, relation: string, role: string): boolean {
  const [, objects = revoke, roles = revoke] = /^(.*)\bfrom\b(.*)$/is.exec(revoke) ?? []
  const mayName = (text: string, name: string) => {
    const pattern = name.replaceAll('"', '""').replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')
    return IS_OPEN.test(text) || new RegExp(`(?<![\\w$])${pattern}(?![\\w$])`, 'i').test(text)
  }
  return mayName(roles, role) && (/\ball\s+(?:tables|sequences)\b/i.test(objects) || mayName(objects, relation))
}

/** Whether the text of a REVOKE may take this privilege away. */
export function mayTake(revoke: string, { privilege }: Right): boolean {
  const [privileges = ''] = revoke.split(/\bon\b/i)
  return IS_OPEN.test(privileges) || new RegExp(`\\b(?:all|${privilege})\\b`, 'i').test(privileges)
}
