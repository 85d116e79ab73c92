import type { Token } from '../../sql/lexer.js'
import type { Edit } from './edits.js'

/** A string constant that is part of some SQL text. `undefined` is a part that is only known at run time. */
export type Piece = { token: Token; isTemplate: boolean } | undefined

/** The SQL that string constants spell out. */
export interface EmbeddedSql {
  text: string
  /** The same edit, made to the constants as they are written. There is none if it crosses two of them. */
  lift(edit: Edit): Edit | undefined
}

const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t', b: '\b', f: '\f' }

export function embeddedSql(source: string, pieces: readonly Piece[]): EmbeddedSql {
  let text = ''
  const parts = pieces.flatMap((piece) => {
    const offset = text.length
    const decoded = piece && decode(source, piece.token)
    text += decoded?.value ?? '_'
    return piece && decoded ? { ...decoded, offset, isTemplate: piece.isTemplate } : []
  })
  return {
    text,
    lift(edit) {
      const part = parts.find(({ offset, value }) => edit.start >= offset && edit.end <= offset + value.length)
      const start = part?.positionOf(edit.start - part.offset)
      const end = part?.positionOf(edit.end - part.offset)
      if (part === undefined || start === undefined || end === undefined) return undefined
      const write: Edit['write'] = (place) => {
        const written = edit.write(place)
        return written && part.encode(part.isTemplate ? written.replaceAll('%', '%%') : written)
      }
      return { name: edit.name, start, end, write }
    },
  }
}

/** A constant's value, where each of its characters is written, and how to write more text into it. */
function decode(source: string, token: Token) {
  if (token.kind === 'dollar') {
    const first = token.start + (token.end - token.start - token.value.length) / 2
    return { value: token.value, positionOf: (index: number) => first + index, encode: (text: string) => text }
  }
  const backslashes = source[token.start] !== "'"
  const positions: number[] = []
  let value = ''
  for (let at = token.start + (backslashes ? 2 : 1); at < token.end - 1; at++) {
    positions.push(at)
    const char = source.charAt(at)
    if (char === "'" || (backslashes && char === '\\')) at++
    value += backslashes && char === '\\' ? (ESCAPES[source.charAt(at)] ?? source.charAt(at)) : char
  }
  positions.push(token.end - 1)
  return {
    value,
    positionOf: (index: number) => positions[index],
    encode: (text: string) => text.replace(backslashes ? /['\\]/g : /'/g, '$&$&'),
  }
}
