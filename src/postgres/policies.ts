import { blankQuotes } from '../sql/token-list.js'
import { TENANT_SETTING, TRANSFER_POLICY, TRANSFER_SETTING } from './markers.js'

/*
 * The one judge of policies. It answers three questions, each of which errs on its own safe side:
 *
 * - Does a table hold tenants' rows? If any policy mentions the tenant's setting: `IS_BOUND`.
 * - May a tenant be served from it? If its policies admit only that tenant's rows: `bindingCasts`.
 * - Can its rows be copied or erased through its policies? If they admit all of that tenant's rows: `admitsAll`.
 *
 * It reads expressions as `pg_get_expr` prints them, with brackets round every operation, so precedence plays no part.
 */

export interface Policy {
  name: string
  quotedName: string
  command: '*' | 'r' | 'a' | 'w' | 'd'
  isPermissive: boolean
  /** Whether it applies to the role that it was read for. */
  applies: boolean
  using: string | null
  check: string | null
}

export interface TenantColumn {
  /** Quoted, as `pg_get_expr` prints it. */
  name: string
  /** As `format_type` prints it. For a domain, the type under it. */
  type: string
  /** Whether its collation takes different texts for equal. */
  isLoose: boolean
}

/** A way in which a row is read or written: the command, and which of a policy's expressions governs it. */
export type Access = readonly [command: Policy['command'], part: 'using' | 'check']
export const READ: Access = ['r', 'using']
export const INSERT: Access = ['a', 'check']
export const DELETE: Access = ['d', 'using']
export const EVERY_ACCESS: readonly Access[] = [READ, ['w', 'using'], DELETE, INSERT, ['w', 'check']]

/** The policies that have a say in an access, each with its expression for it. */
export function governing(policies: readonly Policy[], [command, part]: Access): (Policy & { expression: string })[] {
  return policies.flatMap((policy) => {
    const expression = policy.command === '*' || policy.command === command ? (policy[part] ?? policy.using) : null
    return expression === null ? [] : { ...policy, expression }
  })
}

/** A condition on pg_class `c`. It is SQL so that a query over thousands of schemas need not fetch their policies. */
export const IS_BOUND = `exists (
  select from pg_catalog.pg_policy p where p.polrelid = c.oid
    and strpos(concat(pg_get_expr(p.polqual, c.oid), pg_get_expr(p.polwithcheck, c.oid)), '${TENANT_SETTING}') > 0)`

/** The types for which `valueProblems` knows how to keep two tenants' values apart. */
const KNOWN_TYPE = /^(?:text|character varying(?:\(\d+\))?|uuid|smallint|integer|bigint|(?:\w+\.)?citext)$/

/**
 * If an expression can be true only for the current tenant's rows, gives the types that it casts the setting to. What
 * is not recognised is not bound.
 */
export function bindingCasts(expression: string, column: TenantColumn): string[] | undefined {
  const { operator, operands } = parse(expression)
  const castsOfEach = () => operands.map((operand) => bindingCasts(operand, column))
  if (operator === 'AND') return castsOfEach().find((each) => each !== undefined)
  if (operator === 'OR') {
    const casts = castsOfEach()
    return casts.every((each) => each !== undefined) ? casts.flat() : undefined
  }
  const compared = operator === '=' ? comparison(operands, column) : undefined
  // Postgres itself casts a domain to the type under it. Any other cast of the column could merge stored values.
  const isExact = [undefined, 'text', column.type].includes(compared?.columnCast)
  return isExact && compared?.casts.every((type) => KNOWN_TYPE.test(type)) ? compared.casts : undefined
}

/** Whether an expression is true for every row of the current tenant. With no `column`, for every row there is. */
export function admitsAll(expression: string, column: TenantColumn | null): boolean {
  const { operator, operands } = parse(expression)
  if (operator === 'AND') return operands.every((operand) => admitsAll(operand, column))
  if (operator === 'OR') return operands.some((operand) => admitsAll(operand, column))
  if (operator === '=') return column !== null && comparison(operands, column) !== undefined
  return operands[0] === 'true'
}

/** A restrictive policy that may keep some of the tenant's rows from the role, whatever other policies admit. */
export function barringPolicy(policies: readonly Policy[], access: Access, column: TenantColumn | null) {
  return governing(policies, access).find(
    ({ applies, isPermissive, expression }) => applies && !isPermissive && !admitsAll(expression, column),
  )
}

/** Whether a permissive policy gives the role all those rows, in a transaction that has turned the transfer's policy on. */
export function hasAdmittingPolicy(policies: readonly Policy[], access: Access, column: TenantColumn | null): boolean {
  return governing(policies, access).some(
    ({ name, applies, isPermissive, expression }) =>
      applies && isPermissive && (name === TRANSFER_POLICY || admitsAll(expression, column)),
  )
}

export const USE_TRANSFER_POLICY = `set local ${TRANSFER_SETTING} = 'on'`

const SETTING = new RegExp(`^current_setting\\('${TENANT_SETTING.replace('.', '\\.')}'::text(?:, (?:true|false))?\\)$`)
const WRAPPERS = [/^NULLIF\((.*), ''::text\)$/s, /^SELECT (.*) AS (?:\w+|"\w+")$/s]
const CAST = /^(\(.*\))::((?:character varying|[\w.]+)(?:\(\d+\))?)$/s

function parse(expression: string): { operator?: 'OR' | 'AND' | '='; operands: string[] } {
  const text = unbracket(expression)
  for (const operator of ['OR', 'AND', '='] as const) {
    const operands = splitAt(` ${operator} `, text)
    if (operands.length > 1) return { operator, operands }
  }
  return { operands: [text] }
}

/** If the two sides of an equation are the column and the tenant's setting, gives the casts on each. */
function comparison(sides: readonly string[], { name }: TenantColumn) {
  for (const [index, side] of sides.length === 2 ? sides.entries() : []) {
    const [, operand, columnCast] = CAST.exec(side) ?? []
    const casts = side === name || operand === `(${name})` ? settingCasts(sides[1 - index] ?? '') : undefined
    if (casts) return { columnCast, casts }
  }
  return undefined
}

function settingCasts(expression: string): string[] | undefined {
  const text = unbracket(expression)
  if (SETTING.test(text)) return []
  const wrapped = WRAPPERS.map((wrapper) => wrapper.exec(text)?.[1]).find((match) => match !== undefined)
  if (wrapped !== undefined) return settingCasts(wrapped)
  const [, operand, type] = CAST.exec(text) ?? []
  if (operand === undefined || type === undefined) return undefined
  return settingCasts(operand)?.concat(type)
}

function unbracket(expression: string): string {
  const text = expression.trim()
  const isBracketed = text.startsWith('(') && /^\(_*\)$/.test(outline(text))
  return isBracketed ? unbracket(text.slice(1, -1)) : text
}

function splitAt(separator: string, text: string): string[] {
  // A subquery's own brackets are gone by now, and its conditions are not the policy's.
  if (/^(?:SELECT|WITH|VALUES)\b/.test(text)) return [text]
  let start = 0
  return outline(text)
    .split(separator)
    .map(({ length }) => {
      start += length + separator.length
      return text.slice(start - length - separator.length, start - separator.length)
    })
}

/** The text with all that is inside quotes or brackets blanked out, at the same length. */
function outline(text: string): string {
  let depth = 0
  return blankQuotes(text).replace(/[()[\]]|[^()[\]]+/g, (piece) => {
    if (piece === ')' || piece === ']') depth--
    const shown = depth === 0 ? piece : '_'.repeat(piece.length)
    if (piece === '(' || piece === '[') depth++
    return shown
  })
}
