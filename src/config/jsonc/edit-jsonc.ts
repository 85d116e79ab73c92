import type { Node } from 'jsonc-parser'
import * as jsonc from 'jsonc-parser'
import type { Path } from '../checks/problems.js'
import { isData } from '../data.js'
import { JSONC } from './parse-jsonc.js'

// jsonc-parser's own `modify` reformats the lines that it touches, and drops the comments beside what it removes.

/** `text` with the value at `path` replaced, added or, for `undefined`, removed. All else stays byte for byte. */
export function editJsonc(text: string, path: Path, value: unknown): string {
  const node = nodeAt(text, path)
  if (node && value === undefined) return remove(text, node.parent?.type === 'property' ? node.parent : node)
  if (node) return splice(text, node.offset, endOf(node), inline(value))
  if (value === undefined) return text

  const step = path.at(-1) ?? ''
  const parent = nodeAt(text, path.slice(0, -1))
  if (parent === undefined) return editJsonc(text, path.slice(0, -1), { [step]: value })
  return append(text, parent, typeof step === 'number' ? inline(value) : `${JSON.stringify(step)}: ${inline(value)}`)
}

/** `text` with the source of the value at `path` passed through `edit`. */
export function editWithin(text: string, path: Path, edit: (source: string) => string): string {
  const node = nodeAt(text, path)
  return node ? splice(text, node.offset, endOf(node), edit(text.slice(node.offset, endOf(node)))) : text
}

function nodeAt(text: string, path: Path): Node | undefined {
  const root = jsonc.parseTree(text, [], JSONC)
  return root && jsonc.findNodeAtLocation(root, [...path])
}

function inline(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(inline).join(', ')}]`
  if (!isData(value)) return JSON.stringify(value)
  const members = Object.entries(value).map(([key, item]) => `${JSON.stringify(key)}: ${inline(item)}`)
  return members.length > 0 ? `{ ${members.join(', ')} }` : '{}'
}

function append(text: string, container: Node, member: string): string {
  const close = endOf(container) - 1
  const last = container.children?.at(-1)
  const hasTrailingComma = last !== undefined && commaAfter(text, last) !== undefined
  // After the last member's comment, which stays on its line.
  const at = text.slice(0, close).trimEnd().length
  const newline = /\r\n|\r|\n/.exec(text.slice(at, close))?.[0]
  const entry = hasTrailingComma ? `${member},` : member

  let insertion: string
  if (newline) {
    const indent = (last && indentAt(text, last.offset)) || `${indentAt(text, close)}  `
    insertion = newline + indent + entry
  } else if (last === undefined && container.type === 'array') {
    const eol = /\r\n|\r|\n/.exec(text)?.[0] ?? '\n'
    const indent = indentAt(text, container.offset)
    insertion = `${eol}${indent}${indent || '  '}${entry}${eol}${indent}`
  } else insertion = at === close && last === undefined ? ` ${entry} ` : ` ${entry}`

  const added = splice(text, at, at, insertion)
  return last && !hasTrailingComma ? splice(added, endOf(last), endOf(last), ',') : added
}

function remove(text: string, member: Node): string {
  const comma = commaAfter(text, member)
  if (comma !== undefined) return cut(splice(text, comma, comma + 1, ''), member.offset, endOf(member))
  const siblings = member.parent?.children ?? []
  const previous = siblings[siblings.indexOf(member) - 1]
  const before = previous && commaAfter(text, previous)
  const rest = cut(text, member.offset, endOf(member))
  return before === undefined ? rest : splice(rest, before, before + 1, '')
}

/** Removes a range with the spaces beside it, and its line too if nothing else is on it. */
function cut(text: string, start: number, end: number): string {
  let from = start
  while (text[from - 1] === ' ' || text[from - 1] === '\t') from--
  const [after = '', newline] = /^[ \t]*(\r\n|\r|\n)?/.exec(text.slice(end)) ?? []
  if (from !== lineStart(text, start)) return splice(text, from, end, '')
  return splice(text, newline ? from : start, end + after.length, '')
}

function commaAfter(text: string, node: Node): number | undefined {
  const scanner = jsonc.createScanner(text, true)
  scanner.setPosition(endOf(node))
  scanner.scan()
  return text[scanner.getTokenOffset()] === ',' ? scanner.getTokenOffset() : undefined
}

function lineStart(text: string, offset: number): number {
  return Math.max(text.lastIndexOf('\n', offset - 1), text.lastIndexOf('\r', offset - 1)) + 1
}

function indentAt(text: string, offset: number): string {
  return /^[ \t]*/.exec(text.slice(lineStart(text, offset), offset))?.[0] ?? ''
}

function endOf(node: Node): number {
  return node.offset + node.length
}

function splice(text: string, start: number, end: number, insertion: string): string {
  return text.slice(0, start) + insertion + text.slice(end)
}
