import { ConfigInvalid, type ConfigProblem, type ProblemKind, quote } from '../../errors.js'
import { redact } from '../connection-strings/redact.js'
import { MOST_PROBLEMS } from '../limits.js'

export type Path = readonly (string | number)[]

export interface Problem {
  readonly path: Path
  /** The rest of a sentence that starts with the path. */
  readonly message: string
  readonly line?: number
  /** Left out, it follows from the path: a problem with the id or a host means that it is invalid. */
  readonly kind?: ProblemKind
}

export const isEnough = (problems: readonly Problem[]) => problems.length > MOST_PROBLEMS

export type Report = (path: Path, message: string) => void

/** Adds to `problems` until there are enough. `at` goes before each path. */
export function reportTo(problems: Problem[], at: Path = []): Report {
  return (path, message) => void (isEnough(problems) || problems.push({ path: [...at, ...path], message }))
}

/** A value for a message. One with an "@" or a password in it may be a connection string in the wrong place. */
export function show(text: string): string {
  const safe = redact(text.slice(0, 2000))
  return text.includes('@') && !safe.includes('***@') ? '"…@…"' : quote(safe)
}

export function formatPath(path: Path): string {
  const steps = path.map((step) => {
    if (typeof step === 'number') return `[${step}]`
    return /^[\w$]{1,63}$/.test(step) ? `.${step}` : `[${show(step)}]`
  })
  return steps.join('').replace(/^\./, '')
}

/** One `CONFIG_INVALID` for all of `problems`. `subject` stands in for the path of one that has none. */
export function invalid(heading: string, problems: readonly Problem[], subject = 'It'): Error {
  const listed: ConfigProblem[] = problems
    .slice(0, MOST_PROBLEMS)
    .map(({ path, message, line, kind = kindAt(path) }) => ({
      path: formatPath(path),
      ...(line !== undefined && { line }),
      kind,
      message: `${formatPath(path) || subject} ${message}`,
    }))
    .sort((a, b) => (a.line ?? 0) - (b.line ?? 0))
  const lines = listed.map(({ line, message }) => `  ${line ? `line ${line}: ` : ''}${message}`)
  if (isEnough(problems)) lines.push('  Correct these first, to see the others.')
  return Object.assign(new ConfigInvalid([`${heading}:`, ...lines].join('\n')), { problems: listed })
}

function kindAt(path: Path): ProblemKind {
  const key = path[0] === 'tenants' ? path[2] : path[0]
  if (key === 'id') return 'id-invalid'
  return key === 'hosts' ? 'host-invalid' : 'other'
}

export function countOf(problems: readonly Problem[]): string {
  if (isEnough(problems)) return `more than ${MOST_PROBLEMS} problems`
  return problems.length === 1 ? 'a problem' : `${problems.length} problems`
}
