import { keyword, nameOf, type Token } from './lexer.js'
import { quoteName } from './quoting.js'

/** A mention of the schema `public`, which under `schema` isolation means the tenant's own. */
export interface Redirect {
  start: number
  end: number
  inString: boolean
}

const BEFORE_SCHEMA = new Set(['set', 'in', 'on', 'create', 'alter', 'drop'])
export const TAKES_A_NAME = /^(?:nextval|currval|setval|pg_get_serial_sequence|to_reg(?:class|type|proc|procedure))$/
export const NAME_TYPE = /^reg(?:class|type|proc|procedure)$/
const STARTS_WITH_PUBLIC = /^('\s*)("public"|[Pp][Uu][Bb][Ll][Ii][Cc])\s*\./

export function findRedirects(sql: string, code: readonly Token[]): Redirect[] {
  return code.flatMap((token, index): Redirect | [] => {
    const at = (step: number) => keyword(code[index + step])
    if (nameOf(token) === 'public') {
      const qualifies = at(1) === '.' && at(-1) !== '.'
      const isSchema = at(-1) === 'schema' ? BEFORE_SCHEMA.has(at(-2)) : at(-1) === 'exists' && at(-4) === 'schema'
      return qualifies || isSchema ? { start: token.start, end: token.end, inString: false } : []
    }
    // A string is data, but for the few places where Postgres reads it as the name of an object.
    const isArgument = at(-1) === '(' && TAKES_A_NAME.test(at(-2))
    const isCast = at(1) === ':' && at(2) === ':' && NAME_TYPE.test(at(3))
    if (token.kind !== 'string' || !(isArgument || isCast)) return []
    const [, lead, name] = STARTS_WITH_PUBLIC.exec(sql.slice(token.start, token.end)) ?? []
    if (lead === undefined || name === undefined) return []
    return { start: token.start + lead.length, end: token.start + lead.length + name.length, inString: true }
  })
}

/** `text` with `schema` in place of each redirect. Positions count from the start of `text`. */
export function redirect(text: string, redirects: readonly Redirect[], schema: string): string {
  const name = quoteName(schema)
  let result = ''
  let at = 0
  for (const { start, end, inString } of redirects) {
    result += text.slice(at, start) + (inString ? name.replaceAll("'", "''") : name)
    at = end
  }
  return result + text.slice(at)
}
