import { InvalidArgumentError } from 'commander'
import type { OpenDeployment } from './deployment.js'
import { paint, paragraph, plain } from './terminal.js'

/** What a command came to, for a script and for a person. */
export interface Result {
  document: { ok: boolean } & Record<string, unknown>
  lines: string[]
}

/** What the program gives each command. */
export interface Invocation {
  open<T>(fn: (opened: OpenDeployment) => Promise<T>): Promise<T>
  report(result: Result): void
  wantsJson(): boolean
  /** For a command that leaves the output to another program. */
  exitWith(code: number): void
  /** The arguments after "--". */
  afterDashes: readonly string[]
}

export const repeated = (value: string, earlier: string[] = []) => [...earlier, value]

export function positiveInteger(value: string): number {
  if (!/^[1-9]\d{0,5}$/.test(value)) throw new InvalidArgumentError('Give a whole number, 1 or more.')
  return Number(value)
}

export const examples = (...lines: string[]) => `\nExamples:\n${lines.map((line) => `  tenantry ${line}`).join('\n')}`

export function showInvalid(invalid: OpenDeployment['invalid']): string[] {
  return invalid.map(
    ({ tenant, error }) => `${paint('red', 'invalid ')} ${plain(tenant)}: ${paragraph(error, ' '.repeat(9))}`,
  )
}

export const EXIT = { ok: 0, failed: 1, usage: 2, config: 3, notFound: 4, notRunnable: 127 } as const

export class UsageError extends Error {
  readonly code = 'USAGE'
}

/** The program that `exec` was given can't be started. */
export class NotRunnable extends Error {
  readonly code = 'NOT_RUNNABLE'
}
