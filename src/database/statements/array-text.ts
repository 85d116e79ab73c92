export type Parser = (text: string) => unknown

/** How Postgres starts an array: with its bounds first, if they don't begin at 1. */
export const ARRAY_START = /^(?:(?:\[-?\d+:-?\d+\])+=)?\{/

/** Reads arrays as Postgres prints them. `delimiter` is the item type's own, which is a comma for nearly all. */
export function arrayParser(parseItem: Parser, delimiter: string): Parser {
  const mark = `\\u{${delimiter.charCodeAt(0).toString(16)}}`
  const pieces = new RegExp(`[{}]|"[^"\\\\]*(?:\\\\.[^"\\\\]*)*"|[^{}"${mark}]+`, 'gsu')
  return (text) => {
    const outermost: unknown[] = []
    const open = [outermost]
    for (const [piece] of text.slice(text.indexOf('{')).matchAll(pieces)) {
      const items = open.at(-1)
      if (piece === '{') {
        const inner: unknown[] = []
        items?.push(inner)
        open.push(inner)
      } else if (piece === '}') open.pop()
      else if (piece === 'NULL') items?.push(null)
      else items?.push(parseItem(piece.startsWith('"') ? piece.slice(1, -1).replace(/\\(.)/gs, '$1') : piece))
    }
    return outermost[0]
  }
}
