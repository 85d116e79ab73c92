import { TENANT_SETTING } from './row-columns.js'

const COLUMN = /^(?:tenant_id|\(tenant_id\)::text)$/
const SETTING = new RegExp(`^current_setting\\('${TENANT_SETTING.replace('.', '\\.')}'::text(?:, (?:true|false))?\\)$`)

/** Forms that keep two tenants' ids apart. A cast to a number or a uuid doesn't: '01' and '1' would be one tenant. */
const WRAPPERS = [
  /^NULLIF\((.*), ''::text\)$/s,
  /^SELECT (.*) AS (?:\w+|"\w+")$/s,
  /^(\(.*\))::(?:text|character varying)$/s,
]

/**
 * Whether a policy's expression, as `pg_get_expr` prints it, can be true only for the current tenant's rows. Postgres
 * prints brackets round every operation, so precedence plays no part. What is not recognised is not bound.
 */
export function isBound(expression: string): boolean {
  const text = unbracket(expression)
  const alternatives = splitAt(' OR ', text)
  if (alternatives.length > 1) return alternatives.every(isBound)
  const conditions = splitAt(' AND ', text)
  if (conditions.length > 1) return conditions.some(isBound)
  const [left = '', right = '', ...more] = splitAt(' = ', text)
  return more.length === 0 && ((COLUMN.test(left) && isSetting(right)) || (COLUMN.test(right) && isSetting(left)))
}

function isSetting(expression: string): boolean {
  const text = unbracket(expression)
  const inner = WRAPPERS.map((wrapper) => wrapper.exec(text)?.[1]).find((match) => match !== undefined)
  return inner === undefined ? SETTING.test(text) : isSetting(inner)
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
