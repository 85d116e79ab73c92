import type { TenantRecord } from '../../../config/types.js'
import { quote, StatementRefused } from '../../../errors.js'
import { keyword, lex, nameOf, type Token, UnclosedError } from '../../../sql/lexer.js'
import { NAME_TYPE, TAKES_A_NAME } from '../../../sql/redirects.js'
import { argumentsAt, type Operand, operandOf, textOf } from './operands.js'

/** A schema that a statement names, or a value that Postgres reads as the name of an object, as `nextval` does. */
export type SchemaMention = string | Operand

const SYSTEM_SCHEMAS = new Set(['pg_catalog', 'information_schema', 'pg_temp'])
/** Qualifiers that a statement uses without declaring them. */
const IMPLICIT = ['excluded', 'new', 'old']
const BEFORE_RELATION = new Set(['from', 'join', 'into', 'update', 'table', 'truncate', 'only', 'references'])
/** After these, a name with brackets is a relation with its columns, or a routine that is being changed. */
const BEFORE_DEFINITION = /^(?:into|table|references|copy|view|exists|analyze|vacuum|function|procedure|routine)$/
const FROM_TAKES_A_VALUE = new Set(['extract', 'substring', 'trim', 'overlay'])
const BEFORE_SCHEMA = new Set(['set', 'in', 'on', 'create', 'alter', 'drop', 'reindex'])
const MEASURES_A_RELATION = /^pg_(?:total_relation|relation|table|indexes)_size$/

/** A call of a function and a cast to a type don't count: they hold no rows, and extensions keep theirs in `public`. */
export function findSchemas(tokens: readonly Token[]): SchemaMention[] {
  const head = tokens.slice(0, 2).map(keyword).join(' ')
  if (/^(?:set|show) | extension$/.test(head)) return []
  return [...new Set([...findQualifiers(tokens), ...findBareSchemas(tokens)]), ...findNamesInValues(tokens)]
}

export function refuseForeignSchemas(
  mentions: readonly SchemaMention[],
  params: readonly unknown[],
  { id, schemaName, sharedSchemas }: TenantRecord,
): void {
  for (const mention of mentions) {
    const schema = typeof mention === 'string' ? mention : schemaIn(textOf(mention, params) ?? '')
    if (schema === undefined || schema === schemaName) continue
    if (SYSTEM_SCHEMAS.has(schema) || sharedSchemas.includes(schema)) continue
    throw new StatementRefused(
      `This SQL names the schema ${quote(schema)}, which does not belong to tenant "${id}". Leave the schema out to reach the tenant's own tables. If all tenants are meant to share that schema, add it to "sharedSchemas".`,
    )
  }
}

/** In `a.b`, `a` is a schema where a relation is expected, or if the statement has no table or alias of that name. */
function findQualifiers(tokens: readonly Token[]): string[] {
  const at = (index: number) => keyword(tokens[index])
  const declared = new Set([...IMPLICIT, ...tokens.filter((_, index) => at(index + 1) !== '.').map(nameOf)])
  // A column may well be called "public", but no table or alias is.
  declared.delete('public')
  const isIndex = /^create (?:unique )?index\b/.test(tokens.slice(0, 3).map(keyword).join(' '))
  const calls: string[] = []
  const found: string[] = []

  for (let index = 0; index < tokens.length; index++) {
    if (at(index) === '(') calls.push(at(index - 1))
    else if (at(index) === ')') calls.pop()
    const first = nameOf(tokens[index])
    if (first === undefined || at(index + 1) !== '.' || at(index - 1) === '.') continue
    const parts = [first]
    let end = index + 1
    for (; at(end) === '.'; end += 2) parts.push(nameOf(tokens[end + 1]) ?? '*')

    const before = at(index - 1)
    const isCall = at(end) === '(' && !BEFORE_DEFINITION.test(before) && !(isIndex && ['on', 'only'].includes(before))
    const isType = before === ':' || (before === 'as' && calls.at(-1) === 'cast')
    if (isCall || isType) continue

    const isValue = before === 'from' && (at(index - 2) === 'distinct' || FROM_TAKES_A_VALUE.has(calls.at(-1) ?? ''))
    const isVariable = before === 'into' && !['insert', 'merge'].includes(at(index - 2)) && declared.has(first)
    const isColumn = before === 'column' || (before === 'by' && at(index - 2) === 'owned') || at(end) === '%'
    const isAssigned = parts.length === 2 && (at(end) === '=' || before === 'set')
    let schema: string | undefined
    if (BEFORE_RELATION.has(before) && !isValue && !isVariable) schema = parts.at(-2)
    else if (isColumn) schema = parts.at(-3)
    else if (!declared.has(first) && !isAssigned) schema = first
    if (schema !== undefined) found.push(schema)
  }
  return found
}

/** As in `drop schema if exists a, b` and `grant … on all tables in schema a`. */
function findBareSchemas(tokens: readonly Token[]): string[] {
  const at = (index: number) => keyword(tokens[index])
  if (!['create', 'alter', 'drop', 'grant', 'revoke', 'reindex', 'comment', 'begin', 'declare'].includes(at(0)))
    return []
  return tokens.flatMap((_, start) => {
    if (at(start) !== 'schema' || !BEFORE_SCHEMA.has(at(start - 1))) return []
    let index = start + 1
    while (['if', 'not', 'exists', 'concurrently'].includes(at(index))) index++
    const names = [nameOf(tokens[index])]
    for (; at(index + 1) === ','; index += 2) names.push(nameOf(tokens[index + 2]))
    return names.filter((name) => name !== undefined)
  })
}

function findNamesInValues(tokens: readonly Token[]): Operand[] {
  const at = (index: number) => keyword(tokens[index])
  const operandBefore = (end: number) => {
    let start = end - 1
    while (/^\d$/.test(at(start))) start--
    return operandOf(tokens.slice(start, end))
  }
  return tokens.flatMap((token, index) => {
    const name = nameOf(token) ?? ''
    if (at(index + 1) === '(' && (TAKES_A_NAME.test(name) || MEASURES_A_RELATION.test(name))) {
      return operandOf(argumentsAt(tokens, index + 1)[0]) ?? []
    }
    if (!NAME_TYPE.test(name)) return []
    const type = at(index - 1) === '.' ? index - 2 : index
    if (at(type - 1) === ':') return operandBefore(type - 2) ?? []
    return (at(type - 1) === 'as' ? operandBefore(type - 1) : operandOf(tokens.slice(index + 1, index + 2))) ?? []
  })
}

function schemaIn(objectName: string): string | undefined {
  try {
    const tokens = lex(objectName.split('(', 1)[0] ?? '')
    return keyword(tokens.at(-2)) === '.' ? nameOf(tokens.at(-3)) : undefined
  } catch (error) {
    if (error instanceof UnclosedError) return undefined
    throw error
  }
}
