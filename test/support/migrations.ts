import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/** Writes a folder of drizzle migrations that has one file, and gives its path. */
export function writeMigration(parent: string, text: string): string {
  const folder = join(parent, 'drizzle')
  const entries = [{ idx: 0, version: '7', when: 1, tag: '0000_first' }]
  mkdirSync(join(folder, 'meta'), { recursive: true })
  writeFileSync(join(folder, 'meta', '_journal.json'), JSON.stringify({ version: '7', dialect: 'postgresql', entries }))
  writeFileSync(join(folder, '0000_first.sql'), text)
  return folder
}
