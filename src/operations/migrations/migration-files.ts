import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { z } from 'zod'
import { ConfigInvalid, quote } from '../../errors.js'
import { readStatements, type Statement } from './sql/statements.js'
import { otherSchema } from './sql/subjects.js'

export interface MigrationFile {
  tag: string
  when: number
  /** As drizzle's migrator takes it. */
  hash: string
  /** `hash`, and those of the same text as other systems check it out. */
  hashes: readonly string[]
  statements: readonly Statement[]
}

const Journal = z.object({
  dialect: z.enum(['postgresql', 'pg']).optional(),
  entries: z.array(z.object({ tag: z.string().min(1), when: z.int() })),
})

/** The files of a drizzle-kit folder, in the journal's order. With no folder there are none. */
export async function readMigrationFiles(folder: string | undefined): Promise<MigrationFile[]> {
  if (folder === undefined) return []
  const journalPath = join(folder, 'meta', '_journal.json')
  const journal = Journal.safeParse(parseJson(withoutBom(await read(journalPath))))
  if (!journal.success) {
    throw new ConfigInvalid(
      `${quote(journalPath, 300)} is not a drizzle-kit journal for Postgres. Look for a merge conflict in it.`,
    )
  }
  const files: MigrationFile[] = []
  for (const { tag, when } of journal.data.entries) {
    const written = await read(join(folder, `${tag}.sql`))
    const sql = withoutBom(written)
    const unix = sql.replaceAll('\r\n', '\n')
    const hashes = [written, unix, unix.replaceAll('\n', '\r\n')].map(sha256)
    files.push({ tag, when, hash: sha256(written), hashes, statements: readStatements(sql) })
  }
  refuseLossOfSharedObjects(files.flatMap((file) => file.statements))
  return files
}

/**
 * A shared statement runs with the first tenant to reach it. Tenants that are behind, and each new one, would then
 * replay statements that name something which is gone.
 */
function refuseLossOfSharedObjects(statements: readonly Statement[]): void {
  for (const { subjects, refusals } of statements) {
    for (const subject of subjects.filter((each) => each.ends && otherSchema(each))) {
      const name = [subject.schema, subject.name].filter(Boolean).join('.')
      if (!statements.some(({ kind, names }) => kind === 'own' && names.has(name))) continue
      refusals.push({
        under: ['schema'],
        reason: `It drops or renames the shared ${quote(name)}, which each tenant's own migrations refer to. Keep it, and add its successor beside it.`,
      })
    }
  }
}

async function read(path: string): Promise<string> {
  let bytes: Buffer
  try {
    bytes = await readFile(path)
  } catch (error) {
    const code = error instanceof Error && 'code' in error ? error.code : error
    throw new ConfigInvalid(
      `Can't read ${quote(path, 300)} (${code}). "migrations" must name the folder that drizzle-kit generate writes.`,
    )
  }
  const text = bytes.toString()
  if (text.includes('\0') || !Buffer.from(text).equals(bytes)) {
    throw new ConfigInvalid(`${quote(path, 300)} is not UTF-8. Save it as UTF-8.`)
  }
  return text
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

const withoutBom = (text: string) => text.replace(/^\uFEFF/, '')
const sha256 = (text: string) => createHash('sha256').update(text).digest('hex')
