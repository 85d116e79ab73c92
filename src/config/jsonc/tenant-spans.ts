import type { Problem } from '../checks/problems.js'
import { MOST_TENANTS } from '../limits.js'
import type { Pausable } from '../pausable.js'
import { parseJsonc } from './parse-jsonc.js'

/** Where the object of one tenant stands in the text of the tenants file. */
export interface Span {
  readonly start: number
  readonly end: number
  /** Whether exactly one comma, and no value, stands between the span before and this one. */
  readonly followsDirectly: boolean
}

const NOT_SPACE = /[^ \t\n\r]/g
/** Inside a tenant, only what can change or hide the nesting matters. */
const NESTING = /["/{}[\]]/g
const LINE_END = /[\n\r]/g
const LINE_BREAK = /\r\n|\r|\n/

/**
 * Finds the objects in the top-level list "tenants", so that each can be read on its own. It only follows brackets,
 * strings and comments. Whether the text is valid is for the parser to say.
 */
export function* findTenantSpans(text: string): Pausable<Span[]> {
  const spans: Span[] = []
  /** The last three tokens, or inside the list those since the last span. */
  let recent: string[] = []
  let isInList = false
  for (let at = 0, depth = 0; spans.length <= MOST_TENANTS; ) {
    const start = find(NOT_SPACE, text, at)
    if (start === text.length) break
    at = endOfToken(text, start)
    const token = text.slice(start, at)
    if (token.length > 1 && token.startsWith('/')) continue
    if (isInList && depth === 2 && token === '{') {
      at = endOfObject(text, start)
      spans.push({ start, end: at, followsDirectly: recent.length === 1 && recent[0] === ',' })
      recent = []
    } else {
      recent = [...recent.slice(-2), token]
      depth += nestingOf(token)
      if (isInList && depth < 2) break
      isInList ||= depth === 2 && recent.join('') === '"tenants":['
    }
    yield
  }
  return spans
}

/** The position of the next character that `pattern` matches, or the end of the text. */
function find(pattern: RegExp, text: string, from: number): number {
  pattern.lastIndex = from
  return pattern.exec(text)?.index ?? text.length
}

/** A token is a string, a comment, or any other single character. */
function endOfToken(text: string, start: number): number {
  if (text[start] === '"') {
    let at = start + 1
    while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1
    return Math.min(at + 1, text.length)
  }
  if (text.startsWith('//', start)) return find(LINE_END, text, start)
  if (!text.startsWith('/*', start)) return start + 1
  const close = text.indexOf('*/', start + 2)
  return close < 0 ? text.length : close + 2
}

function endOfObject(text: string, start: number): number {
  let depth = 0
  for (let at = start; at < text.length; at = find(NESTING, text, endOfToken(text, at))) {
    depth += nestingOf(text[at])
    if (depth === 0) return at + 1
  }
  return text.length
}

function nestingOf(token: string | undefined): number {
  return token === '{' || token === '[' ? 1 : token === '}' || token === ']' ? -1 : 0
}

/** The tenant that a span holds, or `undefined` if the parser finds fault with it. */
export function parseSpan(text: string, { start, end }: Span): unknown {
  const problems: Problem[] = []
  // As deep as it stands in the file, for the limit on nesting.
  const value = parseJsonc(`[[${text.slice(start, end)}]]`, problems)
  return problems.length === 0 && Array.isArray(value) ? value[0][0] : undefined
}

/**
 * The text with each span emptied to `{}`, except those that `keeps` names. Such a text is quick to parse. With
 * `keepsPlaces`, all that is left stands at the same line and column as before.
 */
export function* withEmptySpans(
  text: string,
  spans: readonly Span[],
  keeps: (index: number) => boolean,
  keepsPlaces: boolean,
): Pausable<string> {
  const pieces: string[] = []
  let at = 0
  for (const [index, { start, end }] of spans.entries()) {
    if (keeps(index)) continue
    const lines = keepsPlaces ? text.slice(start + 1, end - 1).split(LINE_BREAK) : ['']
    pieces.push(`${text.slice(at, start)}{${'\n'.repeat(lines.length - 1)}${' '.repeat(lines.at(-1)?.length ?? 0)}}`)
    at = end
    yield
  }
  return pieces.join('') + text.slice(at)
}
