export interface IsolationProblem {
  problem: string
  /** If it has SQL, all of it can be pasted into psql or a migration: its prose is then in comments. */
  fix: string
}

/** Prose inside a fix. Each line is a comment, so that a name with a line break in it can't become SQL. */
export const note = (text: string) => text.replace(/^/gm, '-- ')

/** Joins statements and notes into a fix, one to a line. */
export function fixOf(...lines: string[]): string {
  return lines.map((line) => (line.startsWith('--') ? line : `${printable(line)};`)).join('\n')
}

/** A terminal or a log would show a control character in a name as something else, so SQL's own escape is used. */
function printable(statement: string): string {
  const escaped = (char: string) => (char === '\\' ? '\\\\' : `\\${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
  return statement.replace(/'[^']*'|(?:"[^"]*")+/g, (token) =>
    token.startsWith('"') && /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/u.test(token)
      ? `U&${token.replace(/[\\\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, escaped)}`
      : token,
  )
}

/** Each problem, and under it its fix on lines of its own. */
export function describeProblems(problems: readonly IsolationProblem[]): string {
  return problems.map(({ problem, fix }) => `${problem} Fix:\n${fix}`).join('\n')
}
