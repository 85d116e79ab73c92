import { type Span, type TokenList, words } from '../../sql/token-list.js'
import { SCHEMA_COLUMNS } from './catalogs.js'
import { type Findings, plainText, printedName } from './edits.js'
import type { Assignment } from './executed-strings.js'
import { isExecute, placeholders } from './executed-strings.js'
import type { Routines } from './routines.js'

/** How a value is used: as a schema's bare name, as that name in SQL's spelling, as a printed definition, or as data. */
type Role = 'name' | 'identifier' | 'definition' | 'data'

const ENDS_AN_OPERAND =
  words(`, ; and or where on when then else end if elsif elseif while case select perform from join
  having loop set into using return returning group order limit union except intersect as begin declare values`)
const COMPARES = words('= < > ~ in like ilike similar distinct')
const ALWAYS_A_SCHEMA = words('current_schema current_schemas tg_table_schema')
const PRINTS_A_DEFINITION = words(
  'indexdef pg_get_indexdef pg_get_triggerdef pg_get_functiondef pg_get_serial_sequence',
)
const READS_A_TABLE = words('from update')
const COLUMN = `(?:${[...SCHEMA_COLUMNS].join('|')})"?\\s*(?:=|<>|!=)\\s*`
const BEFORE_A_SCHEMA = new RegExp(
  `(?:\\bschema\\s+(?:if\\s+(?:not\\s+)?exists\\s+)?|search_path\\s*(?:=|to)\\s*|${COLUMN}'?)$`,
  'i',
)

const UNCLEAR = `It is not clear whether 'public' here means the schema, which is the tenant's own. If it does, write current_schema() in its place.`

/** Tells the string 'public' that means the schema from the same string as data, such as an enum's label. */
export class SchemaStrings {
  /** For each bracket, the operand that each token in it belongs to. A seed may say 'public' in thousands of rows. */
  readonly #operands = new Map<number, Map<number, Span>>()

  constructor(
    private readonly list: TokenList,
    private readonly assignments: readonly Assignment[],
    private readonly routines: Routines,
  ) {}

  /** `looksUp` says whether the clause reads a system catalog. Gives whether it names the tenant's schema. */
  find(clause: Span, looksUp: boolean, found: Findings): boolean {
    const { list } = this
    const edits = found.edits.length
    // An application's table may have a column called schema_name too.
    const ownColumns = !looksUp && list.some(clause, (at) => READS_A_TABLE.has(list.word(at)))
    const isOpen = looksUp && list.some(clause, (at) => this.#isOpenSchemaColumn(at))
    for (let at = clause.from; at < clause.to; at++) {
      const text = list.text(at)
      if (text === undefined || !/\bpublic\b/i.test(text)) continue
      const isBare = text === 'public'
      const role = this.#variableRole(at) ?? this.#roleOf(at, ownColumns)
      const write = (value: (schema: string) => string) =>
        found.edits.push({ ...list.range(at), write: ({ schema }) => plainText(value(schema)) })
      if (role === 'data' || (role === undefined && !(isBare && isOpen))) continue
      const spell = role === 'identifier' ? printedName : (schema: string) => schema
      if (role === undefined || role === 'unclear') found.problems.push(UNCLEAR)
      else if (role === 'definition') write((schema) => text.replace(/\bpublic(?=\\?\.)/g, () => printedName(schema)))
      else if (isBare || (role === 'identifier' && /^(?:"public"|public)$/i.test(text))) write(spell)
      else if (/^public\.[^.]+$/.test(text)) write((schema) => spell(schema) + text.slice('public'.length))
      else if (/^\{.*\}$/.test(text)) {
        const element = (schema: string) => `"${spell(schema).replace(/["\\]/g, '\\$&')}"`
        write((schema) => text.replace(/(?<=[{,]\s*)(?:public|"public")(?=\s*[,}])/g, () => element(schema)))
      } else if (!/\s/.test(text)) found.problems.push(UNCLEAR)
    }
    return found.edits.length > edits
  }

  /** A schema's name that is not plainly compared with a constant may get its match from anywhere in the query. */
  #isOpenSchemaColumn(at: number): boolean {
    const name = this.list.name(at) ?? ''
    const isClosed = /^(?:= (?:\?|current_schema)|(?:not )?(?:in \(|like) \?)/.test(this.list.phrase(at + 1, 4))
    return (SCHEMA_COLUMNS.has(name) && !isClosed) || (name === 'regnamespace' && this.list.text(at - 3) === undefined)
  }

  /** Whether the variable or parameter is used as a schema's name. */
  holdsSchema(name: string): boolean {
    return this.#usesOf(name).length > 0
  }

  #usesOf(name: string): number[] {
    const { list } = this
    return list.tokens.flatMap((_, at) => {
      if (list.name(at) !== name || list.word(at - 1) === '.') return []
      const role = this.#roleOf(at, false, list.endOfName(at))
      return role === 'name' || role === 'identifier' ? at : []
    })
  }

  /** The role of a string that is the value of a variable, or one of its values. */
  #variableRole(at: number): Role | 'unclear' | undefined {
    const { list } = this
    const assignment = this.assignments.find(({ value }) => value.from <= at && at < value.to)
    if (assignment === undefined || (this.#comparison(at)?.from ?? -1) >= assignment.value.from) return undefined
    if (assignment.type === 'regnamespace') return 'identifier'
    if (!/^(?:public|\{.*\})$/.test(list.text(at) ?? '')) return undefined
    const uses = this.#usesOf(assignment.name)
    if (uses.length === 0) return undefined
    // In a list of records, the same string may be a schema in one field and data in another.
    return uses.some((use) => list.word(use + 1) === '.') && this.#repeats(list.parent(at)) ? 'unclear' : 'name'
  }

  #repeats(open: number): boolean {
    const inside = this.list.outer({ from: open + 1, to: this.list.partner(open) })
    return inside.some((at) => this.list.text(at) === 'public' && at > open + 1)
  }

  #roleOf(from: number, ownColumns: boolean, to = from + 1): Role | 'unclear' | undefined {
    const { list } = this
    if (/^(?:: :|as) (?:pg_catalog \. )?regnamespace/.test(list.phrase(to, 5))) return 'identifier'
    if (list.word(from - 1) === 'regnamespace') return 'identifier'
    if (list.phrase(to, 2) === '| |' && list.text(to + 2)?.startsWith('.')) return 'identifier'
    const role = this.#argumentRole(from, to) ?? this.#parameterRole(from)
    if (role !== undefined) return role

    const comparison = this.#comparison(from)
    if (comparison === undefined) return undefined
    const names = this.#namesIn(comparison, from, to)
    if (names.some((name) => PRINTS_A_DEFINITION.has(name))) return 'definition'
    if (names.includes('regnamespace')) return 'identifier'
    if (!names.some((name) => ALWAYS_A_SCHEMA.has(name) || (SCHEMA_COLUMNS.has(name) && !ownColumns))) return 'data'
    const isAlone = !list.some(comparison, (at) => at !== from && list.text(at) === 'public')
    if (!isAlone && list.text(from) === 'public' && list.word(comparison.from) === '(') return 'unclear'
    return names.includes('format') || names.includes('quote_ident') ? 'identifier' : 'name'
  }

  #argumentRole(from: number, to: number): Role | undefined {
    const { list } = this
    const open = list.parent(from)
    const call = list.callAt(open - 1)
    if (call === undefined) return undefined
    const position = call.args.findIndex((arg) => arg.from <= from && from < arg.to)
    if (call.name === 'to_regnamespace' || call.name === 'regnamespace') return 'identifier'
    if (/^has_\w+_privilege$/.test(call.name)) {
      return call.name === 'has_schema_privilege' && position === call.args.length - 2 ? 'name' : 'data'
    }
    // Such an argument is an object's name, and is rewritten as one.
    if (PRINTS_A_DEFINITION.has(call.name)) return 'data'
    if (call.name === 'quote_ident') {
      const role = this.#roleOf(open - 1, false, list.partner(open) + 1)
      return role === 'identifier' ? 'name' : undefined
    }
    if (call.name === 'concat' && list.word(to) === ',' && list.text(to + 1)?.startsWith('.')) return 'identifier'
    if (call.name === 'format' && position > 0) {
      const use = placeholders(list, call).find(
        (each) => each.position === position && (/^"?\./.test(each.after) || BEFORE_A_SCHEMA.test(each.before)),
      )
      if (use === undefined) return 'data'
      return use.letter === 's' && !/["']$/.test(use.before) ? 'identifier' : 'name'
    }
    const schemas = this.routines.get(call.name)?.argumentsFor(list, call, 'schema')
    return schemas?.some((arg) => arg.from === from) ? 'name' : undefined
  }

  /** The role of a value that EXECUTE … USING passes as `$1`, `$2` and so on. */
  #parameterRole(index: number): Role | undefined {
    const { list } = this
    if (!list.is(index - 1, 'using', ',') || list.parent(index) >= 0) return undefined
    const statement = list
      .split(list.all, (at) => list.word(at) === ';')
      .find(({ from, to }) => from <= index && index < to)
    const outer = statement ? list.outer({ from: statement.from, to: index }) : []
    const using = outer.findLast((at) => list.word(at) === 'using')
    if (statement === undefined || using === undefined || !outer.some((at) => isExecute(list, at))) return undefined
    const position = outer.filter((at) => at > using && list.word(at) === ',').length + 1
    const asks = new RegExp(`${COLUMN}\\$${position}\\b`, 'i')
    const asksIn = (span: Span) => list.some(span, (at) => asks.test(list.text(at) ?? ''))
    const command = this.assignments.filter(({ name }) => outer.some((at) => list.name(at) === name))
    return [statement, ...command.map(({ value }) => value)].some(asksIn) ? 'name' : 'data'
  }

  /** The smallest comparison that has the token as an operand, or in a list or a call that is one. */
  #comparison(index: number): Span | undefined {
    const { list } = this
    for (let at = index; at >= 0; at = list.parent(at)) {
      const open = list.parent(at)
      const operand = this.#operandsIn(open).get(at)
      if (operand === undefined) return undefined
      const compares = (each: number) => COMPARES.has(list.word(each)) && list.word(each - 1) !== ':'
      if (list.outer(operand).some(compares)) return operand
      if (list.is(open + 1, 'select', 'values')) return undefined
    }
    return undefined
  }

  #operandsIn(open: number): Map<number, Span> {
    const { list } = this
    const known = this.#operands.get(open)
    if (known) return known
    const ends = (at: number) => ENDS_AN_OPERAND.has(list.word(at)) && list.word(at - 1) !== 'distinct'
    const spans = list.split({ from: open + 1, to: open < 0 ? list.length : list.partner(open) }, ends)
    const operands = new Map(spans.flatMap((span) => list.outer(span).map((at) => [at, span] as const)))
    this.#operands.set(open, operands)
    return operands
  }

  /** The names that a comparison's operands give, without the token's own and without a subquery's conditions. */
  #namesIn(span: Span, from: number, to: number): string[] {
    const { list } = this
    const end = list.word(span.from) === 'select' ? list.find(span, 'from') : undefined
    return list
      .outer(span)
      .filter((at) => at < (end ?? span.to) && (at < from || at >= to))
      .flatMap((at) => list.name(at) ?? this.#namesIn({ from: at + 1, to: list.partner(at) }, from, to))
  }
}
