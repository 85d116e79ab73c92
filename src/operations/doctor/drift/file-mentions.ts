import type { SchemaObject } from '../../../postgres/structure.js'
import { mentions, wordPattern } from '../../../postgres/structure.js'
import type { MigrationFile } from '../../migrations/migration-files.js'

/*
 * The files are read as plain text here, so that a name inside a DO block or an EXECUTE string counts too. What they
 * seem to say never makes a difference between tenants: it only chooses what to compare, and which side to report.
 */

/** Every name that the files could give a table. Other tables were made at run time, or by another program. */
export function wordsOf(files: readonly MigrationFile[]): string[] {
  const words = new Set<string>()
  for (const { text } of files.flatMap(({ statements }) => statements)) {
    for (const [word] of text.matchAll(/[\p{L}_][\p{L}\p{N}_]*/gu)) words.add(word).add(fold(word))
    for (const [, name = ''] of text.matchAll(/"(?=((?:[^"\n]|""){1,200})")/g)) words.add(name.replaceAll('""', '"'))
  }
  return [...words]
}

/** Postgres folds only ASCII letters in a name with no quotes. */
const fold = (word: string) => word.replace(/[A-Z]/g, (letter) => letter.toLowerCase())

const REMOVAL = String.raw`\b(?:drop|rename|alter(?=\s+(?:index|trigger|policy|type|table)\b[^;]*\brename\s+to\b))\s+(?:materialized\s+)?(?:\w+\s+)?(?:concurrently\s+)?(?:if\s+exists\s+)?(?:\S+\.)?"?`

/** What the files' last word on an object is: that it is there, that it is dropped or renamed, or nothing. */
export function lastWordOn(files: readonly MigrationFile[], { kind, table, name }: SchemaObject) {
  const word = new RegExp(wordPattern(name), 'i')
  // DROP INDEX does not name the table.
  const isAboutIt = (text: string) => word.test(text) && (table === '' || kind === 'index' || mentions(text, table))
  const last = files.flatMap(({ statements }) => statements).findLast(({ text }) => isAboutIt(text))
  if (last === undefined) return 'unnamed'
  const removal = [...last.text.matchAll(new RegExp(REMOVAL + word.source, 'gi'))].at(-1)
  return removal && !word.test(last.text.slice(removal.index + removal[0].length)) ? 'removed' : 'made'
}
