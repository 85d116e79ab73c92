import { NAME_TYPE, TAKES_A_NAME } from '../../sql/object-names.js'
import { type Call, type Span, type TokenList, words } from '../../sql/token-list.js'
import type { Piece } from './embedded-sql.js'
import type { Routines } from './routines.js'

/** String constants that Postgres will read as SQL, or as the name of an object. */
export interface ExecutedString {
  pieces: Piece[]
  /** The index of its first constant. */
  at: number
  isName: boolean
}

const TAKES_A_CONFIGURATION = /^(?:to_tsvector|(?:plain|phrase|websearch_)?to_tsquery|ts_headline)$/
const ASKS_A_PRIVILEGE = /^has_(?:table|sequence|function|type|any_column)_privilege$/
/** Functions that run a string as a query, at once and in this session. */
const TAKES_A_QUERY = /^(?:query_to_xml\w*|ts_stat|crosstab[234]?)$/
const QUOTES_DATA = words('quote_literal quote_nullable quote_ident obj_description')
const SEPARATES = words(', when then else end as select array')

/** Each `%` of a `format()` call: the argument that fills it, its letter, and the template's text on either side. */
export function placeholders(list: TokenList, { args }: Call) {
  const span = args[0] ?? { from: 0, to: 0 }
  const template = list
    .outer(span)
    .map((at) => list.text(at) ?? '')
    .join('')
  let position = 0
  return [...template.matchAll(/%%|%(?:(\d+)\$)?-?\d*([sIL])/g)].flatMap(({ 0: all, 1: given, 2: letter, index }) => {
    if (letter === undefined) return []
    position = given === undefined ? position + 1 : Number(given)
    return { position, letter, before: template.slice(0, index), after: template.slice(index + all.length) }
  })
}

/** The strings that are run or read as names, and the variables whose values are. Every other string is data. */
export function findExecutedStrings(list: TokenList, assignments: readonly Assignment[], routines: Routines) {
  const strings = new Map<number, ExecutedString>()
  const variables = new Set<string>()
  /** A call within a call is met from each one round it, and once more by itself. */
  const seen = new Set<string>()

  function readCall(call: Call, isName: boolean): void {
    if (QUOTES_DATA.has(call.name)) return
    const filled = call.name === 'format' ? placeholders(list, call) : undefined
    // The search below comes to such an argument by itself, so that nested calls take no stack.
    const ownName = isName ? nameArgument(call) : undefined
    call.args.forEach((arg, position) => {
      if (arg === ownName) return
      const uses = filled?.filter((each) => each.position === position) ?? []
      if (filled === undefined || position === 0) read(arg, isName, filled !== undefined)
      else if (uses.some(({ letter }) => letter === 's')) read(arg, isName)
      else if (uses.some(({ after }) => /^\s*::\s*reg(?!namespace|role)/i.test(after))) read(arg, true)
    })
  }

  function read(span: Span, isName: boolean, isTemplate = false): void {
    const key = `${span.from} ${span.to} ${isName} ${isTemplate}`
    if (seen.has(key)) return
    seen.add(key)
    // A subquery's conditions are no part of its value.
    const to = list.word(span.from) === 'select' ? list.find(span, 'from') : undefined
    for (const operand of list.split({ from: span.from, to: to ?? span.to }, (at) => SEPARATES.has(list.word(at)))) {
      const outer = list.outer(operand)
      if (outer.some((at) => list.is(at, '=', 'like', 'in') && list.word(at + 1) !== '>')) continue
      const pieces: Piece[] = []
      for (const at of outer) {
        const token = list.tokens[at]
        const call = list.callAt(at) ?? list.callAt(at - 1)
        if (token && list.text(at) !== undefined) pieces.push({ token, isTemplate })
        else if (list.word(at) !== '|' && pieces.at(-1) !== undefined) pieces.push(undefined)
        if (list.partner(at) <= at) follow(call ? undefined : list.name(at), isName)
        else if (call) readCall(call, isName)
        else read({ from: at + 1, to: list.partner(at) }, isName, isTemplate)
      }
      const at = outer.find((index) => list.text(index) !== undefined)
      if (at !== undefined && !strings.has(at)) strings.set(at, { pieces, at, isName })
    }
  }

  function follow(name: string | undefined, isName: boolean): void {
    if (name === undefined || variables.has(name)) return
    variables.add(name)
    for (const each of assignments) if (each.name === name) read(each.value, isName)
  }

  for (const { type, value } of assignments) if (NAME_TYPE.any.test(type ?? '')) read(value, true)
  for (let at = 0; at < list.length; at++) {
    if (list.name(at) === undefined) continue
    const call = list.callAt(at)
    const routine = routines.get(call?.name ?? '')
    for (const span of call && routine ? routine.argumentsFor(list, call, 'sql') : []) read(span, false)
    for (const span of call && routine ? routine.argumentsFor(list, call, 'name') : []) read(span, true)
    for (const span of call && TAKES_A_QUERY.test(call.name) ? call.args.slice(0, 2) : []) read(span, false)
    const name = call ? nameArgument(call) : castOperand(list, at)
    if (name) read(name, true)
  }
  for (const clause of list.clauses()) {
    const start = list.outer(clause).find((at) => isExecute(list, at))
    if (start === undefined) continue
    const to = list.find({ from: start, to: clause.to }, 'using', 'into', 'loop') ?? clause.to
    read({ from: start + 1, to }, false)
  }
  return { strings: [...strings.values()], variables }
}

/** EXECUTE is also a privilege, and a part of CREATE TRIGGER. */
export function isExecute(list: TokenList, at: number): boolean {
  return list.word(at) === 'execute' && !list.is(at + 1, 'function', 'procedure', 'on', ',')
}

function nameArgument({ name, args }: Call): Span | undefined {
  if (TAKES_A_NAME.any.test(name) || NAME_TYPE.any.test(name)) return args[0]
  if (TAKES_A_CONFIGURATION.test(name)) return args.length > (name === 'ts_headline' ? 3 : 1) ? args[0] : undefined
  if (name === 'tsvector_update_trigger') return args[1]
  if (name === 'json_to_tsvector' || name === 'jsonb_to_tsvector') return args.length > 2 ? args[0] : undefined
  if (name === 'unaccent' || name === 'ts_debug' || name === 'ts_lexize') return args.length > 1 ? args[0] : undefined
  if (ASKS_A_PRIVILEGE.test(name)) return args.at(-2)
  return name === 'has_column_privilege' ? args.at(-3) : undefined
}

/** What is cast, if `at` is a type such as regclass. */
function castOperand(list: TokenList, at: number): Span | undefined {
  if (!NAME_TYPE.any.test(list.name(at) ?? '')) return undefined
  if (list.text(at + 1) !== undefined) return { from: at + 1, to: at + 2 }
  let type = list.word(at - 1) === '.' ? at - 2 : at
  if (list.word(type - 1) === 'as' && list.word(list.parent(at) - 1) === 'cast') {
    return { from: list.parent(at) + 1, to: type - 1 }
  }
  if (list.phrase(type - 2, 2) !== ': :') return undefined
  while (list.phrase(type - 5, 2) === ': :') type -= 3
  const open = list.partner(type - 3)
  const isCall = open < type - 3 && list.is(open - 1, 'format', 'concat', 'concat_ws')
  return { from: isCall ? open - 1 : open, to: type - 2 }
}

/** A place where PL/pgSQL gives a variable its value. */
export interface Assignment {
  name: string
  value: Span
  /** The declared type, if this is the declaration. */
  type?: string
}

const STARTS_SQL = words(`select insert update delete merge with create alter drop set reset if elsif elseif when while
  case return raise perform execute call get exit continue assert grant revoke comment end exception open fetch`)

export function findAssignments(list: TokenList): Assignment[] {
  return list.clauses().flatMap(({ from, to }): Assignment | [] => {
    const find = (...wanted: string[]) => list.find({ from, to }, ...wanted)
    // Only what a query selects ends up in the variable, and not what it compares.
    const selected = (start: number) => {
      const end = list.outer({ from, to }).find((at) => at > start && list.is(at, 'from', 'into')) ?? to
      const isList = list.is(end + 1, '(', 'unnest')
      return { from: start, to: isList ? (find('where') ?? to) : end }
    }
    const first = list.word(from)
    if (first === 'for' || first === 'foreach') {
      return { name: list.name(from + 1) ?? '', value: selected((find('in') ?? to) + 1) }
    }
    const into = first === 'select' ? find('into') : undefined
    if (into !== undefined) {
      return { name: list.name(into + (list.word(into + 1) === 'strict' ? 2 : 1)) ?? '', value: selected(from + 1) }
    }
    const sign = find('=', 'default')
    const name = list.name(from)
    if (name === undefined || sign === undefined || STARTS_SQL.has(first)) return []
    const type = list.word(from + (list.word(from + 1) === 'constant' ? 2 : 1))
    return { name, value: { from: sign + 1, to }, type }
  })
}
