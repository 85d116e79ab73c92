import { createHash } from 'node:crypto'
import { readdir, readFile, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { z } from 'zod'
import { ConfigInvalid, quote } from '../../errors.js'
import { Routines } from '../schema-rewriter/routines.js'
import { readStatements, type Statement } from '../schema-rewriter/statements.js'
import { otherSchema } from '../schema-rewriter/subjects.js'

export interface MigrationFile {
  /** Its name in the journal, or the name of its folder under drizzle-kit 1.0. */
  tag: string
  /** Where it lies in the migrations folder. */
  path: string
  when: number
  /** Whether it is of drizzle-kit 1.0, whose migrator knows a file by its name, and whose times are whole seconds. */
  isNamed: boolean
  /** As drizzle's migrator takes it. */
  hash: string
  /** `hash`, and those of the same text as other systems check it out. */
  hashes: readonly string[]
  statements: readonly Statement[]
}

export interface MigrationFolder {
  files: MigrationFile[]
  /** The SQL files in it that no migrator will apply. */
  strays: string[]
}

type Listing = Pick<MigrationFile, 'tag' | 'path' | 'when' | 'isNamed'>

const JOURNAL = 'meta/_journal.json'
const Journal = z.object({
  dialect: z.enum(['postgresql', 'pg']).optional(),
  entries: z.array(z.object({ tag: z.string().min(1), when: z.int() })),
})

/** The files of a drizzle-kit folder, in the order that drizzle's migrator applies them. With no folder there are none. */
export async function readMigrationFiles(folder: string | undefined): Promise<MigrationFile[]> {
  return (await readMigrationFolder(folder)).files
}

export async function readMigrationFolder(folder: string | undefined): Promise<MigrationFolder> {
  if (folder === undefined) return { files: [], strays: [] }
  const present = await sqlFilesIn(folder)
  const inFolders = present.filter((path) => path.endsWith('/migration.sql'))
  const hasFolders = inFolders.length > 0 && !(await isFile(join(folder, JOURNAL)))
  const listings = hasFolders ? listFolders(folder, inFolders) : await listJournal(folder)

  const files: MigrationFile[] = []
  const routines = new Routines()
  for (const listing of listings) {
    const written = await read(join(folder, listing.path))
    const sql = withoutBom(written)
    const unix = sql.replaceAll('\r\n', '\n')
    const hashes = [written, unix, unix.replaceAll('\n', '\r\n')].map(sha256)
    files.push({ ...listing, hash: sha256(written), hashes, statements: readStatements(sql, routines) })
  }
  refuseLossOfSharedObjects(files.flatMap((file) => file.statements))
  const listed = new Set(listings.map(({ path }) => path))
  return { files, strays: present.filter((path) => !listed.has(path)) }
}

async function listJournal(folder: string): Promise<Listing[]> {
  const journalPath = join(folder, JOURNAL)
  const journal = Journal.safeParse(parseJson(withoutBom(await read(journalPath))))
  if (!journal.success) {
    throw new ConfigInvalid(
      `${quote(journalPath, 300)} is not a drizzle-kit journal for Postgres. Look for a merge conflict in it.`,
    )
  }
  return journal.data.entries.map(({ tag, when }) => ({ tag, path: `${tag}.sql`, when, isNamed: false }))
}

/** drizzle-kit 1.0 writes `<UTC time>_<name>/migration.sql`, and no journal. */
function listFolders(folder: string, paths: readonly string[]): Listing[] {
  const listings = paths.map((path) => {
    const tag = dirname(path)
    const when = Date.parse(tag.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d).*/s, '$1-$2-$3T$4:$5:$6Z'))
    if (/^\d{14}/.test(tag) && !Number.isNaN(when)) return { tag, path, when, isNamed: true }
    throw new ConfigInvalid(
      `The name of ${quote(join(folder, tag), 300)} does not start with a time, as in 20260131093000_users. Rename it, or move it out of the migrations folder.`,
    )
  })
  return listings.sort((one, other) => one.tag.localeCompare(other.tag))
}

/** The SQL files in either layout. A folder that can't be listed is reported when its journal is read. */
async function sqlFilesIn(folder: string): Promise<string[]> {
  const names = await readdir(folder).catch(() => [])
  const candidates = names.sort().map((name) => (name.endsWith('.sql') ? name : `${name}/migration.sql`))
  const found = await Promise.all(candidates.map((path) => isFile(join(folder, path))))
  return candidates.filter((_, index) => found[index])
}

const isFile = (path: string) =>
  stat(path).then(
    (found) => found.isFile(),
    () => false,
  )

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

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

const withoutBom = (text: string) => text.replace(/^\uFEFF/, '')
export const sha256 = (text: string) => createHash('sha256').update(text).digest('hex')
