import { isUtf8 } from 'node:buffer'
import { createHash } from 'node:crypto'
import { readdir, readFile, stat } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { z } from 'zod'
import { type Pausable, runInSlices } from '../../config/pausable.js'
import { boundedCache } from '../../database/bounded-cache.js'
import { ConfigInvalid, quote } from '../../errors.js'
import { timings } from '../../timings.js'
import { Routines } from '../schema-rewriter/routines.js'
import { readingStatements, type Statement } from '../schema-rewriter/statements.js'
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

const folders = boundedCache<{ version: string; read: Promise<MigrationFolder> }>(4)

/** A folder is read again only if one of its files has changed, so callers share the result, and must not change it. */
export async function readMigrationFolder(folder: string | undefined): Promise<MigrationFolder> {
  if (folder === undefined) return { files: [], strays: [] }
  const key = resolve(folder)
  const present = await sqlFilesIn(folder)
  const last = folders.get(key)
  // A journal may name a file that lies deeper in the folder.
  const listed = (await last?.read.catch(() => undefined))?.files.map(({ path }) => path) ?? []
  const { version, restsInMs } = await versionOf(folder, [...new Set([JOURNAL, ...present, ...listed])])
  const known = folders.get(key)
  if (known?.version === version) return known.read
  const read = sleep(restsInMs).then(() => readFolder(folder, present))
  folders.set(key, { version, read })
  read.catch(() => folders.get(key)?.read === read && folders.delete(key))
  return read
}

/** A file's times move in ticks, and a second edit within one would not show. So a new file is read after its tick. */
async function versionOf(folder: string, paths: readonly string[]): Promise<{ version: string; restsInMs: number }> {
  const found = await Promise.all(paths.map((path) => stat(join(folder, path)).catch(() => undefined)))
  let restsInMs = 0
  for (const { ctimeMs } of found.filter((each) => each !== undefined)) {
    const tickMs = ctimeMs % 1000 === 0 ? timings.coarseFileTickMs : timings.fileTickMs
    if (Math.abs(Date.now() - ctimeMs) < tickMs) restsInMs = Math.max(restsInMs, tickMs)
  }
  const versions = found.map((each) => each && [each.ino, each.size, each.mtimeMs, each.ctimeMs])
  return { version: JSON.stringify([paths, versions]), restsInMs }
}

/** Remembers what `read` finds in a file. Every step of every target asks, and a seed has many thousands of statements. */
export function perFile<T>(read: (file: MigrationFile) => T): (file: MigrationFile) => T {
  const known = new WeakMap<MigrationFile, { found: T }>()
  return (file) => {
    const entry = known.get(file) ?? { found: read(file) }
    known.set(file, entry)
    return entry.found
  }
}

async function readFolder(folder: string, present: readonly string[]): Promise<MigrationFolder> {
  const inFolders = present.filter((path) => path.endsWith('/migration.sql'))
  const hasFolders = inFolders.length > 0 && !(await isFile(join(folder, JOURNAL)))
  const listings = hasFolders ? listFolders(folder, inFolders) : await listJournal(folder)

  const files: MigrationFile[] = []
  const routines = new Routines()
  for (const listing of listings) {
    const bytes = await read(join(folder, listing.path))
    const hashes = await runInSlices(hashesOf(bytes))
    const statements = await runInSlices(readingStatements(textOf(bytes), routines))
    files.push({ ...listing, hash: hashes[0], hashes, statements })
  }
  await runInSlices(refuseLossOfSharedObjects(files))
  const listed = new Set(listings.map(({ path }) => path))
  return { files, strays: present.filter((path) => !listed.has(path)) }
}

async function listJournal(folder: string): Promise<Listing[]> {
  const journalPath = join(folder, JOURNAL)
  const journal = Journal.safeParse(parseJson(textOf(await read(journalPath))))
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
function* refuseLossOfSharedObjects(files: readonly MigrationFile[]): Pausable<void> {
  const statements = ([] as Statement[]).concat(...files.map((file) => file.statements))
  for (const { subjects, refusals } of statements) {
    yield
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

async function read(path: string): Promise<Buffer> {
  let bytes: Buffer
  try {
    bytes = await readFile(path)
  } catch (error) {
    const code = error instanceof Error && 'code' in error ? error.code : error
    throw new ConfigInvalid(
      `Can't read ${quote(path, 300)} (${code}). "migrations" must name the folder that drizzle-kit generate writes.`,
    )
  }
  if (bytes.includes(0) || !isUtf8(bytes)) {
    throw new ConfigInvalid(`${quote(path, 300)} is not UTF-8. Save it as UTF-8.`)
  }
  return bytes
}

const BYTES_AT_ONCE = 2 ** 18
const CARRIAGE_RETURN = 13

/** Of the file as it is, and with no byte order mark and either kind of line end. */
function* hashesOf(bytes: Buffer): Pausable<[string, string, string]> {
  const [written, unix, windows] = [createHash('sha256'), createHash('sha256'), createHash('sha256')]
  for (let from = 0, to = 0; from < bytes.length; from = to) {
    to = from + BYTES_AT_ONCE
    while (bytes[to - 1] === CARRIAGE_RETURN) to++
    const part = bytes.toString('latin1', from, to)
    const lines = (from === 0 ? part.replace(/^\xef\xbb\xbf/, '') : part).replaceAll('\r\n', '\n')
    written.update(part, 'latin1')
    unix.update(lines, 'latin1')
    windows.update(lines.replaceAll('\n', '\r\n'), 'latin1')
    yield
  }
  return [written.digest('hex'), unix.digest('hex'), windows.digest('hex')]
}

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

const textOf = (bytes: Buffer) => bytes.toString().replace(/^\uFEFF/, '')
export const sha256 = (text: string) => createHash('sha256').update(text).digest('hex')
