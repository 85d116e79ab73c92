import { UnclosedError } from '../../sql/lexer.js'
import { NAME_TYPE } from '../../sql/object-names.js'
import { type Span, TokenList } from '../../sql/token-list.js'
import { bodyOf, MAKES_A_ROUTINE, withoutInnerCommits } from './body.js'
import { type Findings, plainText } from './edits.js'
import { embeddedSql, type Piece } from './embedded-sql.js'
import { findAssignments, findExecutedStrings } from './executed-strings.js'
import { findLookups, hasLooseCatalog } from './lookups.js'
import { findOptionalNames, findOwnNames, qualifyIf, shareExtension } from './own-names.js'
import { Routine, type Routines, type Use } from './routines.js'
import { SchemaStrings } from './schema-strings.js'
import { findSearchPaths } from './search-path.js'

/*
 * Under `schema` isolation, a migration must act as if the tenant had the database to itself. This reads a statement,
 * with the bodies and executed strings inside it, and finds the edits that make it so:
 *
 * - `public`, as a name or as a string that means the schema, becomes the tenant's schema;
 * - a system catalog becomes a subquery of the rows that the tenant may see, but only in SQL that runs now. A view or
 *   a function keeps its text.
 */

interface Context {
  routines: Routines
  /** Whether the text becomes part of an object, and does not run now. */
  stored: boolean
  /** Whether a function that is defined here is about to be called, so that its body counts as running now. */
  called: boolean
  depth: number
}

interface Reading extends Findings {
  useOf(parameter: string): Use | undefined
}

const DEFINES =
  /^(?:create (?:or replace )?(?:recursive |materialized |constraint )?|alter )(?:view|function|procedure|rule|policy|trigger) /
const DATABASE_WIDE =
  /^(?:create publication \S+ for table|alter publication \S+ set table|drop (?:publication|extension|server)|(?:create|drop) event trigger)/
const NO_CALL = ['drop', 'comment', 'grant', 'revoke']
const MAY_MATTER = /\bpublic\b|\bpg_[a-z]|information_schema/i
const PIECED = `It builds SQL from pieces in a way that can't be kept to one tenant's schema. Write each system catalog after its FROM in one string, and leave "public" out of names.`

/** Also adds the functions that the statement makes to `routines`. */
export function findTenantEdits(
  statement: string,
  routines: Routines,
  { called = false, list = TokenList.of(statement) } = {},
): Findings {
  return read(statement, { routines, stored: false, called, depth: 0 }, false, list)
}

function read(text: string, context: Context, isPiece: boolean, list = TokenList.of(text)): Reading {
  const assignments = context.depth > 0 ? findAssignments(list) : []
  const schemaStrings = new SchemaStrings(list, assignments, context.routines)
  const executed = findExecutedStrings(list, assignments, context.routines)
  const found: Reading = {
    edits: [],
    problems: isPiece && !context.stored && hasLooseCatalog(list) ? [PIECED] : [],
    namesOwn: false,
    looksUp: false,
    installs: false,
    calls: new Set(),
    useOf: (name) => (schemaStrings.holdsSchema(name) ? 'schema' : executed.variables.has(name) ? 'sql' : undefined),
  }

  // A statement of a file is one clause, even where it has a BEGIN ATOMIC body.
  for (const clause of context.depth > 0 ? list.clauses() : [list.all]) {
    const head = `${list.phrase(clause.from, 7)} `
    const defines = DEFINES.test(head) && !head.includes(' pg_temp . ') && !context.called
    const inner = { ...context, stored: context.stored || defines, called: false, depth: context.depth + 1 }
    const { stored } = inner
    if (/^(?:create|alter|comment on) extension /.test(head)) {
      // An extension is installed once in a database, so its "SCHEMA public" means just that.
      if (context.depth > 0 && head.startsWith('create') && !stored) shareExtension(list, clause, found)
      continue
    }
    if (context.depth > 0 && !stored) refuseDatabaseWide(list, clause, found)
    findOwnNames(list, clause, found)
    if (!stored) findOptionalNames(list, clause, found)
    findSearchPaths(list, clause, stored, found)
    const looksUp = findLookups(list, clause, stored, found)
    const namesItsSchema = schemaStrings.find(clause, looksUp, found)
    if (namesItsSchema && stored) found.namesOwn = true
    if (defines && looksUp && !namesItsSchema) noteCatalogView(list, clause, context.routines)
    if (!defines && !NO_CALL.includes(list.word(clause.from))) findCalls(list, clause, inner, found)

    for (const { pieces, at, isName } of executed.strings) {
      if (at < clause.from || at >= clause.to) continue
      const asksIfMissing = !stored && /^to_reg/.test(list.word(at - 2))
      readEmbedded(text, pieces, inner, found, asksIfMissing ? 'optional name' : isName ? 'name' : 'piece')
    }
    const body = bodyOf(list, clause)
    const ofBody = body && readEmbedded(text, [{ token: body, isTemplate: false }], inner, found, 'body')
    if (MAKES_A_ROUTINE.test(head)) {
      const definition = list.writtenIn(text, clause)
      // A BEGIN ATOMIC body is part of the clause itself.
      const isChanged = looksUp || ofBody?.looksUp || withoutInnerCommits(definition) !== definition
      addRoutine(list, clause, { ...(ofBody ?? found), isChanged }, context.routines, found)
    }
    // What a function calls is not called by making the function.
    if (!defines) for (const name of ofBody?.calls ?? []) found.calls.add(name)
  }
  return found
}

function readEmbedded(
  source: string,
  pieces: readonly Piece[],
  context: Context,
  found: Findings,
  kind: 'body' | 'piece' | 'name' | 'optional name',
): Reading | undefined {
  const { text, lift } = embeddedSql(source, pieces)
  let inner: Reading
  try {
    inner = read(text, context, kind === 'piece')
    // to_regclass() would find the table of whoever lives in a shared `public`.
    if (kind === 'optional name') qualifyIf(TokenList.of(text), 0, inner, ({ publicIsTaken }) => publicIsTaken)
  } catch (error) {
    if (!(error instanceof UnclosedError)) throw error
    // A piece may end inside quotes that a later one closes. What comes before them can still be read.
    const before = kind === 'body' ? undefined : text.slice(0, error.offset)
    if (before === undefined || before === text || MAY_MATTER.test(text.slice(error.offset))) {
      if (MAY_MATTER.test(text)) found.problems.push(PIECED)
      return undefined
    }
    inner = read(before, context, kind === 'piece')
  }
  for (const edit of inner.edits) {
    const lifted = lift(edit)
    if (lifted) found.edits.push(lifted)
    else if (edit.start < edit.end || edit.name === undefined) found.problems.push(PIECED)
  }
  found.problems.push(...inner.problems)
  found.namesOwn ||= inner.namesOwn
  found.looksUp ||= inner.looksUp
  found.installs ||= inner.installs
  if (kind !== 'body') for (const name of inner.calls) found.calls.add(name)
  return inner
}

function addRoutine(
  list: TokenList,
  clause: Span,
  body: Reading & { isChanged: boolean },
  routines: Routines,
  found: Findings,
): void {
  const open = list.find(clause, '(')
  const call = open === undefined ? undefined : list.callAt(open - 1)
  if (call === undefined) return
  const parameters = call.args.map((arg) => {
    const from = list.is(arg.from, 'in', 'inout', 'variadic') ? arg.from + 1 : arg.from
    const name = list.name(from)
    const use = list.some(arg, (at) => NAME_TYPE.any.test(list.word(at))) ? 'name' : body.useOf(name ?? '')
    if (use === 'schema' && list.text(arg.to - 1) === 'public') {
      const write = ({ schema }: { schema: string }) => plainText(schema)
      found.edits.push({ ...list.range(arg.to - 1), write })
    }
    return { name, use }
  })
  routines.set(call.name, new Routine(parameters, new Set([...(body.isChanged ? [call.name] : []), ...body.calls])))
}

function noteCatalogView(list: TokenList, clause: Span, routines: Routines): void {
  const at = list.find(clause, 'view')
  if (at === undefined || list.some(clause, (index) => list.word(index) === 'current_schema')) return
  routines.catalogViews.add(list.name(list.endOfName(list.word(at + 1) === 'if' ? at + 4 : at + 1) - 1) ?? '')
}

function findCalls(list: TokenList, clause: Span, { routines, stored }: Context, found: Findings): void {
  for (let at = clause.from; at < clause.to; at++) {
    const routine = list.word(at + 1) === '(' ? routines.get(list.name(at) ?? '') : undefined
    for (const name of routine?.changed ?? []) found.calls.add(name)
    const read = list.is(at, 'from', 'join') ? list.name(list.endOfName(at + 1) - 1) : undefined
    if (!stored && read !== undefined && routines.catalogViews.has(read)) {
      found.problems.push(
        `It reads the view "${read}", which shows the system catalog's rows of every tenant. Read the catalog itself here.`,
      )
    }
  }
}

/** Outside a block, these statements get a treatment of their own. Inside one, only the first tenant would be served. */
function refuseDatabaseWide(list: TokenList, clause: Span, found: Findings): void {
  const head = list.phrase(clause.from, 5)
  if (!DATABASE_WIDE.test(head)) return
  const named = list.phrase(clause.from, head.includes(' event ') ? 3 : 2).toUpperCase()
  found.problems.push(`${named} in a block would act on every tenant of the database. Give it a statement of its own.`)
}
