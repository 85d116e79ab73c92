import { copyData } from '../data.js'
import { type Path, type Problem, reportTo } from './problems.js'

/** A fallback may hold one pair of braces: `{id}`, or another variable. */
const VARIABLE = /\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-((?:[^{}]|\{[^{}]*\}){0,4096}))?\})?/g
const HOLDS_NUMBERS = new Set<unknown>(['pool', 'cache', 'limits'])

/** What a customer may have typed. In a store these are never expanded, and they are escaped on the way to the file. */
export const LITERAL_KEYS: readonly string[] = ['id', 'name', 'hosts', 'settings', 'tenantValue']

/** A frozen copy of `value` with its variables expanded, except under the top-level keys in `literal`. */
export function expandVariables(value: unknown, at: Path, problems: Problem[], literal: readonly unknown[] = []) {
  const report = reportTo(problems)
  return copyData(value, at, problems, (text, path) => {
    if (!text.includes('${') || literal.includes(path[at.length])) return text
    const expanded = expand(text, (message) => report(path, message))
    const isScalar = HOLDS_NUMBERS.has(path.at(-2)) && !path.includes('settings')
    return isScalar && /^\s*(?:0|[1-9]\d*|true|false)\s*$/.test(expanded) ? JSON.parse(expanded.trim()) : expanded
  })
}

/** Text that `expandVariables` turns back into `text`. */
export function escapeVariables(text: string): string {
  return text.split('${').join('$${')
}

function expand(text: string, report: (message: string) => void): string {
  return text.replace(VARIABLE, (match, name?: string, fallback?: string) => {
    if (match === '$${') return '${'
    if (name === undefined) {
      report('has a "${" that starts no variable. Write ${NAME} or ${NAME:-fallback}, or $${ for the text itself.')
      return match
    }
    const value = Object.hasOwn(process.env, name) ? process.env[name] : undefined
    if (fallback !== undefined) return value || expand(fallback, report)
    if (value === undefined)
      report(`needs the variable ${name}, which is not set. Set it, or write \${${name}:-fallback}.`)
    return value ?? match
  })
}
