import { isUtf8 } from 'node:buffer'
import type { Problem } from '../checks/problems.js'

export interface Encoding {
  readonly name: 'utf-8' | 'utf-16le' | 'utf-16be'
  readonly bom: boolean
}

const NOT_TEXT = 'is not UTF-8 or UTF-16 text. Save it as UTF-8.'

/** The text of a file, and how to write it back. A legacy code page can't be told from another, so none is guessed. */
export function decode(bytes: Buffer): { text: string; encoding: Encoding } | Problem {
  const name = detect(bytes)
  let text: string
  try {
    text = new TextDecoder(name, { fatal: true, ignoreBOM: true }).decode(bytes)
  } catch {
    return { path: [], message: NOT_TEXT, ...(name === 'utf-8' && { line: firstBadLine(bytes) }) }
  }
  // UTF-32 and binary files can decode without an error.
  if (text.includes('\0')) return { path: [], message: NOT_TEXT }
  let start = 0
  while (text[start] === '\ufeff') start++
  return { text: text.slice(start), encoding: { name, bom: start > 0 } }
}

export function encode(text: string, { name, bom }: Encoding): Buffer {
  const bytes = Buffer.from(bom ? `\ufeff${text}` : text, name === 'utf-8' ? 'utf8' : 'utf16le')
  return name === 'utf-16be' ? bytes.swap16() : bytes
}

/** With no byte-order mark, the first character tells: in JSON it is ASCII. */
function detect([first, second]: Buffer): Encoding['name'] {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le'
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8'
}

function firstBadLine(bytes: Buffer): number {
  for (let line = 1, start = 0; ; line++) {
    const end = bytes.indexOf('\n', start)
    if (end < 0 || !isUtf8(bytes.subarray(start, end))) return line
    start = end + 1
  }
}
