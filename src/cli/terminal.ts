import { redact } from '../config/connection-strings/redact.js'

const COLOURS = { red: 31, green: 32, yellow: 33, dim: 2 } as const
export type Colour = keyof typeof COLOURS

/** Controls, line and paragraph separators, and the marks that reorder text. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu
const escaped = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`

/** Text from outside as one line that a terminal only shows, with no password in it. */
export function plain(text: string): string {
  return redact(text).replace(UNSAFE, escaped)
}

/** As `plain`, but keeps the lines. All but the first are indented, so that none passes for one of ours. */
export function paragraph(text: string, indent = '  '): string {
  return text.split('\n').map(plain).join(`\n${indent}`)
}

export function json(document: unknown): string {
  const text = JSON.stringify(document, (_, value) => (typeof value === 'string' ? redact(value) : value), 2)
  return text.replace(UNSAFE, (char) => (char === '\n' ? char : escaped(char)))
}

export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY === true && process.env.TERM !== 'dumb'
}

export function paint(colour: Colour, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return isTerminal(stream) && !process.env.NO_COLOR ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text
}

export const count = (amount: number, noun: string) => `${amount} ${noun}${amount === 1 ? '' : 's'}`

/** The first few ids. `--json` has them all. */
export function someOf(ids: readonly string[], most = 6): string {
  return ids.length > most ? `${ids.slice(0, most).join(', ')} and ${ids.length - most} more` : ids.join(', ')
}

/** The lines of a table. Its cells must be `plain`. */
export function table(headings: readonly string[], rows: readonly string[][]): string[] {
  const widths = headings.map((heading, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), heading.length),
  )
  const line = (row: readonly string[]) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd()
  return [paint('dim', line(headings)), ...rows.map(line)]
}
