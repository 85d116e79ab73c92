import type { TenantRecord } from '../../../config/types.js'
import { quote, StatementRefused } from '../../../errors.js'
import { BEFORE_SCHEMA, NAME_TYPE, TAKES_A_NAME } from '../../../sql/object-names.js'
import { type Span, TokenList, unlessUnclosed, words } from '../../../sql/token-list.js'
import type { GuardContext } from './guard-context.js'
import { type Operand, operandOf, textOf } from './operands.js'

/** A schema that a statement names, or a value that Postgres reads as the name of an object, as `nextval` does. */
export type SchemaMention = string | Operand

const SYSTEM_SCHEMAS = new Set(['pg_catalog', 'information_schema', 'pg_temp'])
/** Qualifiers that a statement uses without declaring them. */
const IMPLICIT = ['excluded', 'new', 'old']
const BEFORE_RELATION = new Set(['from', 'join', 'into', 'update', 'table', 'truncate', 'only', 'references'])
/** After these, a name with brackets is a relation with its columns, or a routine that is being changed. */
const BEFORE_DEFINITION = /^(?:into|table|references|copy|view|exists|analyze|vacuum|function|procedure|routine)$/
const FROM_TAKES_A_VALUE = new Set(['extract', 'substring', 'trim', 'overlay'])
const MAY_NAME_A_SCHEMA = words('create alter drop grant revoke reindex comment begin declare')

/** A call of a function and a cast to a type don't count: they hold no rows, and extensions keep theirs in `public`. */
export function findSchemas(list: TokenList): SchemaMention[] {
  if (list.is(0, 'set', 'show') || list.word(1) === 'extension') return []
  const inValues = list.collect((at) => operandOf(list, nameAt(list, at)))
  return [...new Set([...findQualifiers(list), ...findBareSchemas(list)]), ...inValues]
}

/** Refuses a schema that may hold another tenant's rows, and warns of any other that is not the tenant's. */
export function checkSchemas(
  mentions: readonly SchemaMention[],
  params: readonly unknown[],
  record: TenantRecord,
  guards: GuardContext | undefined,
): void {
  const { id, schemaName, sharedSchemas } = record
  for (const mention of mentions) {
    const schema = typeof mention === 'string' ? mention : schemaIn(textOf(mention, params) ?? '')
    if (schema === undefined || schema === schemaName) continue
    if (SYSTEM_SCHEMAS.has(schema) || sharedSchemas.includes(schema)) continue
    if (guards && !looksLikeATenants(schema, record) && !guards.isTenantSchema(schema)) {
      guards.warnOnce(
        record,
        `SQL names the schema ${quote(schema)}, which is no tenant's own, so all tenants of a database share its rows. If they are meant to, add it to "sharedSchemas".`,
      )
      continue
    }
    throw new StatementRefused(
      `This SQL names the schema ${quote(schema)}, which does not belong to tenant "${id}". Leave the schema out to reach the tenant's own tables. If all tenants are meant to share that schema, add it to "sharedSchemas".`,
    )
  }
}

/** Where row tenants live, the package's own schemas, and names that are made as this tenant's is, or as the default is. */
function looksLikeATenants(schema: string, { id, schemaName = '' }: TenantRecord): boolean {
  if (/^(?:public$|tenant_|tenantry)/.test(schema)) return true
  const at = schemaName.replaceAll('-', '_').lastIndexOf(id.replaceAll('-', '_'))
  if (at < 0 || schemaName.length === id.length) return false
  return schema.startsWith(schemaName.slice(0, at)) && schema.endsWith(schemaName.slice(at + id.length))
}

/** In `a.b`, `a` is a schema where a relation is expected, or if the statement has no table or alias of that name. */
function findQualifiers(list: TokenList): string[] {
  const declared = new Set([
    ...IMPLICIT,
    ...list.collect((at) => (list.word(at + 1) === '.' ? undefined : list.name(at))),
  ])
  // A column may well be called "public", but no table or alias is.
  declared.delete('public')
  const isIndex = list.word(0) === 'create' && list.word(list.word(1) === 'unique' ? 2 : 1) === 'index'
  const callAround = (at: number) => list.word(list.parent(at) - 1)

  return list.collect((at) => {
    const first = list.name(at)
    const before = list.word(at - 1)
    if (first === undefined || list.word(at + 1) !== '.' || before === '.') return undefined
    const end = list.endOfName(at)
    const isCall =
      list.word(end) === '(' && !BEFORE_DEFINITION.test(before) && !(isIndex && list.is(at - 1, 'on', 'only'))
    const isType = before === ':' || (before === 'as' && callAround(at) === 'cast')
    if (isCall || isType || isInNumber(list, at) || namesNoRelation(list, at, end)) return undefined

    const isValue = before === 'from' && (list.word(at - 2) === 'distinct' || FROM_TAKES_A_VALUE.has(callAround(at)))
    const isVariable = before === 'into' && !list.is(at - 2, 'insert', 'merge') && declared.has(first)
    if (BEFORE_RELATION.has(before) && !isValue && !isVariable) return list.name(end - 3)
    const hasTwoParts = end === at + 3
    const isColumn = before === 'column' || (before === 'by' && list.word(at - 2) === 'owned') || list.word(end) === '%'
    if (isColumn) return hasTwoParts ? undefined : list.name(end - 5)
    const isAssigned = hasTwoParts && (list.word(end) === '=' || before === 'set')
    return declared.has(first) || isAssigned ? undefined : first
  })
}

/** As in `1_000.50`, whose `_000` the lexer may give as a word. */
function isInNumber(list: TokenList, at: number): boolean {
  return /^\d/.test(list.word(at - 1)) && list.range(at - 1).end === list.range(at).start
}

/** An operator, a collation, the type of a literal, and the type or the operator class after a column or a variable. */
function namesNoRelation(list: TokenList, at: number, end: number): boolean {
  const before = list.word(at - 1)
  if (list.phrase(at - 2, 2) === 'operator (' || before === 'collate' || list.text(end) !== undefined) return true
  if (list.name(at - 1) === undefined || BEFORE_RELATION.has(before) || before === 'like') return false
  if (list.is(at - 2, '(', ',') && list.parent(at) >= 0) return true
  const isDeclaration =
    list.word(0) === 'declare' && list.is(at - 2, 'declare', ';') && list.is(end, ';', ':', '=', '[')
  return (
    isDeclaration &&
    list.word(list.tokens.findLastIndex((_, each) => each < at && list.is(each, 'declare', 'begin'))) === 'declare'
  )
}

/** As in `drop schema if exists a, b` and `grant … on all tables in schema a`. */
function findBareSchemas(list: TokenList): string[] {
  if (!MAY_NAME_A_SCHEMA.has(list.word(0))) return []
  return list.tokens.flatMap((_, start) => {
    if (list.word(start) !== 'schema' || !BEFORE_SCHEMA.has(list.word(start - 1))) return []
    let at = start + 1
    while (list.is(at, 'if', 'not', 'exists', 'concurrently')) at++
    const names = [list.name(at)]
    for (; list.word(at + 1) === ','; at += 2) names.push(list.name(at + 2))
    return names.filter((name) => name !== undefined)
  })
}

/** The value that the function or the type at `at` reads as the name of an object. */
function nameAt(list: TokenList, at: number): Span | undefined {
  const name = list.name(at)
  if (name === undefined || /reg(?:type|proc)/.test(name)) return undefined
  if (list.word(at + 1) === '(' && TAKES_A_NAME.guarded.test(name)) return list.callAt(at)?.args[0]
  if (!NAME_TYPE.guarded.test(name)) return undefined
  const type = list.word(at - 1) === '.' ? at - 2 : at
  if (!list.is(type - 1, ':', 'as')) return { from: at + 1, to: at + 2 }
  const to = type - (list.word(type - 1) === ':' ? 2 : 1)
  let from = to - 1
  while (/^\d$/.test(list.word(from))) from--
  return { from, to }
}

function schemaIn(objectName: string): string | undefined {
  const list = unlessUnclosed(
    () => TokenList.of(objectName.split('(', 1)[0] ?? ''),
    () => undefined,
  )
  return list?.word(list.length - 2) === '.' ? list.name(list.length - 3) : undefined
}
