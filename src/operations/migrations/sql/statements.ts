import { keyword, nameOf, type Token, UnclosedError } from '../../../sql/lexer.js'
import { findRedirects, type Redirect } from '../../../sql/redirects.js'
import { splitStatements } from '../../../sql/split.js'
import { withBody } from './body.js'
import { findRefusals, type Refusal } from './refusals.js'
import { findSubjects, otherSchema, type Subject } from './subjects.js'

/** One statement of a migration, read once for all targets. */
export interface Statement {
  line: number
  text: string
  /** `shared` acts on a `pgSchema()`, and so is run once for all the `schema` tenants of a database. */
  kind: 'own' | 'shared' | 'extension' | 'role' | 'setting'
  redirects: Redirect[]
  subjects: Subject[]
  /** Every name in it, and every qualified one as `schema.name`. */
  names: ReadonlySet<string>
  refusals: Refusal[]
}

/** Never throws: text that can't be read becomes one statement that is refused. */
export function readStatements(sql: string): Statement[] {
  const lineAt = lineCounter(sql)
  try {
    return splitStatements(sql).map((tokens) => readStatement(sql, tokens, lineAt))
  } catch (error) {
    if (!(error instanceof UnclosedError)) throw error
    const refusals: Refusal[] = [{ under: ['database', 'schema', 'row'], reason: `Here ${error.message}.` }]
    return [
      { line: lineAt(error.offset), text: '', kind: 'own', redirects: [], subjects: [], names: new Set(), refusals },
    ]
  }
}

function readStatement(sql: string, tokens: Token[], lineAt: (offset: number) => number): Statement {
  const start = tokens[0]?.start ?? 0
  const code = withBody(tokens)
  const subjects = findSubjects(code)
  const kind = kindOf(tokens, subjects)
  // An extension is installed once in a database, so its "SCHEMA public" means just that.
  const redirects = kind === 'extension' ? [] : findRedirects(sql, code)
  return {
    line: lineAt(start),
    text: sql.slice(start, tokens.at(-1)?.end),
    kind,
    redirects: redirects.map((found) => ({ ...found, start: found.start - start, end: found.end - start })),
    subjects,
    names: namesIn(code),
    refusals: findRefusals({ tokens, code, subjects, redirects }),
  }
}

function kindOf(tokens: readonly Token[], subjects: readonly Subject[]): Statement['kind'] {
  const head = `${tokens.slice(0, 3).map(keyword).join(' ')} `
  if (/^(?:create|alter|comment on) extension /.test(head)) return 'extension'
  if (/^create (?:role|user|group) (?!mapping )/.test(head)) return 'role'
  if (/^set (?!local |constraints |transaction )/.test(head)) return 'setting'
  return subjects.some(otherSchema) ? 'shared' : 'own'
}

function namesIn(code: readonly Token[]): Set<string> {
  const names = new Set<string>()
  code.forEach((token, index) => {
    const name = nameOf(token)
    if (name === undefined) return
    names.add(name)
    if (keyword(code[index + 1]) === '.') names.add(`${name}.${nameOf(code[index + 2])}`)
  })
  return names
}

/** Takes offsets in rising order. */
function lineCounter(sql: string): (offset: number) => number {
  let line = 1
  let at = 0
  return (offset) => {
    for (; at < offset; at++) if (sql[at] === '\n') line++
    return line
  }
}
