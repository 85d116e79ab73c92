import type { TenantRecord } from '../../config/types.js'
import { creatingComment, FORMER_LEDGER, LEDGER, ledgerSchemaOf } from '../../postgres/markers.js'
import type { Queries } from '../../postgres/select.js'
import { quoteName } from '../../sql/quoting.js'
import type { MigrationFile } from './migration-files.js'

/** A file's hash, the journal's `when` as text, and the name that drizzle 1.0 adds. */
export type Entry = readonly [hash: string, when: string | null, name?: string | null]

export interface Standing {
  pending: MigrationFile[]
  edited: MigrationFile[]
  /** How many entries match no file: the database is ahead of the folder. */
  unknown: number
}

export const LEDGER_COLUMNS = 'id serial primary key, hash text not null, created_at bigint'
export const ledgerIn = (schema: string) => `${quoteName(schema)}.${LEDGER}`

/** Asks the catalog's tables, which unlike `to_regclass` need no right to the schema. */
export async function exists(sql: Queries, table: string): Promise<boolean> {
  const rows = await sql`
    select from pg_class
    where relname = (parse_ident(${table}::text))[2]::name
      and relnamespace = (select oid from pg_namespace where nspname = (parse_ident(${table}::text))[1]::name)`
  return rows.length > 0
}

/** Looks before it creates, because IF NOT EXISTS needs the right to create even when there is nothing to do. */
export async function ensureLedger(
  tx: Queries,
  schema: string,
  { table = ledgerIn(schema), hasNames = false } = {},
): Promise<void> {
  if (await exists(tx, table)) return
  const found = await tx`select from pg_namespace where nspname = ${schema}`
  if (found.length === 0) await tx.unsafe(`create schema ${quoteName(schema)}`)
  const more = hasNames ? ', name text, applied_at timestamp with time zone default now()' : ''
  await tx.unsafe(`create table ${table} (${LEDGER_COLUMNS}${more})`)
}

/** A query holds a lock on each table that it reads, and the server has room for only some thousands. */
const LEDGERS_PER_QUERY = 500

/** The entries of each table. */
export async function readLedgers(sql: Queries, tables: readonly string[]): Promise<Entry[][]> {
  const entries: Entry[][] = []
  for (let start = 0; start < tables.length; start += LEDGERS_PER_QUERY) {
    entries.push(...(await readTogether(sql, tables.slice(start, start + LEDGERS_PER_QUERY))))
  }
  return entries
}

async function readTogether(sql: Queries, tables: readonly string[]): Promise<Entry[][]> {
  const selects = tables.map(
    (table, index) =>
      `select ${index} as place, coalesce(json_agg(array[hash, created_at::text, to_jsonb(entry) ->> 'name'] order by id), '[]')::text as entries from ${table} entry`,
  )
  const rows = await sql.unsafe<{ entries: string }[]>(`${selects.join(' union all ')} order by 1`)
  return rows.map(({ entries }) => JSON.parse(entries))
}

/** drizzle 1.0 runs a file again if its entry has no name. It fills the names in itself only as it adds the column. */
export async function addEntry(tx: Queries, table: string, file: MigrationFile): Promise<void> {
  const values = [file.hash, String(file.when)]
  if (await hasNameColumn(tx, table)) {
    const insert = `insert into ${table} (hash, created_at, name) values ($1, $2::text::bigint, $3)`
    await tx.unsafe(insert, [...values, file.isNamed ? file.tag : convertedName(file)])
  } else await tx.unsafe(`insert into ${table} (hash, created_at) values ($1, $2::text::bigint)`, values)
}

async function hasNameColumn(sql: Queries, table: string): Promise<boolean> {
  return (await sql`select from pg_attribute where attrelid = ${table}::text::regclass and attname = 'name'`).length > 0
}

/** The name that `drizzle-kit up` gives the file's folder. */
function convertedName({ tag, when }: MigrationFile): string {
  const time = new Date(when).toJSON()?.replace(/\D/g, '').slice(0, 14)
  return `${time}_${tag.split('_').slice(1).join('_')}`
}

/** Pairs entries with files one to one, since two files may have the same text, or the same time. */
export function compare(files: readonly MigrationFile[], entries: readonly Entry[]): Standing {
  const unpaired = [...entries]
  const edited = new Set<MigrationFile>()
  let pending = [...files]
  const pair = (fits: (file: MigrationFile, entry: Entry) => boolean) => {
    pending = pending.filter((file) => {
      const index = unpaired.findIndex((entry) => fits(file, entry))
      const [entry] = index < 0 ? [] : unpaired.splice(index, 1)
      if (entry && !sameText(file, entry)) edited.add(file)
      return entry === undefined
    })
  }

  pair((file, [, , name]) => file.tag === name)
  pair((file, entry) => sameText(file, entry) && sameTime(file, entry))
  // An entry with another name is another file's, though it be of the same second.
  pair((file, entry) => sameTime(file, entry) && !(file.isNamed && entry[2]))
  // People raise a file's `when` by hand to make drizzle's migrator see it. It is still the file that was applied.
  pair(sameText)
  return { pending, edited: files.filter((file) => edited.has(file)), unknown: unpaired.length }
}

const sameText = (file: MigrationFile, [hash]: Entry) => file.hashes.includes(hash)

/** `drizzle-kit up` cuts a file's time down to the second. */
function sameTime({ when, isNamed }: MigrationFile, [, recorded, name]: Entry): boolean {
  if (recorded === null) return false
  return isNamed || name ? Math.floor(Number(recorded) / 1000) === Math.floor(when / 1000) : recorded === String(when)
}

/** A table that has a comment already keeps it, and one that the role does not own can't be given one. */
export async function markFormerLedger(sql: Queries, table: string): Promise<void> {
  const rows = await sql`
    select from pg_class where oid = ${table}::text::regclass and relname <> ${LEDGER}
      and pg_has_role(relowner, 'usage') and obj_description(oid, 'pg_class') is null`
  if (rows.length > 0) await sql.unsafe(`comment on table ${table} is '${FORMER_LEDGER}'`)
}

export async function setCreating(sql: Queries, record: TenantRecord, marked: boolean): Promise<void> {
  // An id is letters, digits, "_" and "-".
  const comment = marked ? `'${creatingComment(record.id)}'` : 'null'
  await sql.unsafe(`comment on table ${ledgerIn(ledgerSchemaOf(record))} is ${comment}`)
}

export async function isCreating(sql: Queries, record: TenantRecord): Promise<boolean> {
  const rows = await sql`
    select from pg_class c
    where c.relname = ${LEDGER} and c.relnamespace = (select oid from pg_namespace where nspname = ${ledgerSchemaOf(record)})
      and obj_description(c.oid, 'pg_class') = ${creatingComment(record.id)}`
  return rows.length > 0
}

export async function clearCreating(sql: Queries, record: TenantRecord): Promise<void> {
  if (await isCreating(sql, record)) await setCreating(sql, record, false)
}
