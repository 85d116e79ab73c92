import type { TenantColumn } from '../database/isolation/rows/row-relations.js'
import { TENANT_SETTING } from './markers.js'

const SETTING = new RegExp(`^current_setting\\('${TENANT_SETTING.replace('.', '\\.')}'::text(?:, (?:true|false))?\\)$`)
const WRAPPERS = [/^NULLIF\((.*), ''::text\)$/s, /^SELECT (.*) AS (?:\w+|"\w+")$/s]

/** The types for which `valueProblems` knows how to keep two tenants' values apart. */
const CAST = /^(\(.*\))::(text|character varying(?:\(\d+\))?|uuid|smallint|integer|bigint|(?:\w+\.)?citext)$/s

/**
 * If a policy's expression, as `pg_get_expr` prints it, can be true only for the current tenant's rows, gives the
 * types that it casts the setting to. Postgres prints brackets round every operation, so precedence plays no part.
 * What is not recognised is not bound.
 */
export function bindingCasts(expression: string, column: TenantColumn): string[] | undefined {
  const text = unbracket(expression)
  const castsOfEach = (parts: string[]) => parts.map((part) => bindingCasts(part, column))
  const alternatives = splitAt(' OR ', text)
  if (alternatives.length > 1) {
    const casts = castsOfEach(alternatives)
    return casts.every((each) => each !== undefined) ? casts.flat() : undefined
  }
  const conditions = splitAt(' AND ', text)
  if (conditions.length > 1) return castsOfEach(conditions).find((each) => each !== undefined)

  const [left = '', right = '', ...more] = splitAt(' = ', text)
  // Postgres itself casts a domain to the type under it. Any other cast of the column could merge stored values.
  const spellings = [column.name, `(${column.name})::text`, `(${column.name})::${column.type}`]
  if (more.length > 0) return undefined
  if (spellings.includes(left)) return settingCasts(right)
  return spellings.includes(right) ? settingCasts(left) : undefined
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
  return text.replace(/'[^']*'|"[^"]*"|[\s\S]/g, (token) => {
    if (token === ')' || token === ']') depth--
    const shown = depth === 0 && token.length === 1 ? token : '_'.repeat(token.length)
    if (token === '(' || token === '[') depth++
    return shown
  })
}
