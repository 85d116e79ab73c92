import { type Command, InvalidArgumentError } from 'commander'
import type { InvalidTenant, OpenDeployment } from './deployment.js'
import { paint, paragraph, plain } from './terminal.js'

/** What the program gives each command. */
export interface Cli {
  /** Adds a command. Its help ends with the note and the examples. */
  command(name: string, description: string, examples: string[], note?: string): Command
  open<T>(fn: (opened: OpenDeployment) => Promise<T>): Promise<T>
  /** Prints what a command came to: the document for a script, or the text for a person. `ok: false` fails it. */
  done(document: { ok?: boolean } & Record<string, unknown>, text: string): void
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

export function showInvalid(invalid: readonly InvalidTenant[]): string[] {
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
