import { createHash } from 'node:crypto'
import type { TenantRecord } from '../../config/types.js'
import { quoteName } from '../../sql/quoting.js'
import type { Queries } from '../places/connection.js'
import type { MigrationFile } from './migration-files.js'

/*
 * A ledger is a table of drizzle's own name and shape. A `schema` tenant's lies in its schema, so that it is dumped,
 * moved and dropped with the tables it describes. These names, and the lock's key, are a stored format.
 */
export const LEDGER = '__drizzle_migrations'
export const DRIZZLE_SCHEMA = 'drizzle'
export const DATABASE_LEDGER = `${DRIZZLE_SCHEMA}.${LEDGER}`
/** The files whose shared statements have run in a database of `schema` tenants. */
export const SHARED_LEDGER = `${DRIZZLE_SCHEMA}.__tenantry_shared_migrations`
const LOCK_CLASS = 0x74656e74

/** A file's hash, and the journal's `when` as text. */
export type Entry = readonly [hash: string, when: string | null]

export interface Standing {
  pending: MigrationFile[]
  edited: MigrationFile[]
  /** How many entries match no file: the database is ahead of the folder. */
  unknown: number
}

export const ledgerSchemaOf = ({ schemaName }: TenantRecord) => schemaName ?? DRIZZLE_SCHEMA
export const ledgerIn = (schema: string) => `${quoteName(schema)}.${LEDGER}`

/** Holds, until the transaction ends, the right to change the ledgers in `schema` and what they describe. */
export async function lock(tx: Queries, schema: string): Promise<void> {
  const key = createHash('sha256').update(schema).digest().readInt32BE()
  await tx.unsafe(`select pg_advisory_xact_lock(${LOCK_CLASS}, (${key})::int)`)
}

/** Asks the catalog's tables, which unlike `to_regclass` need no right to the schema. */
export async function exists(sql: Queries, table: string): Promise<boolean> {
  const rows = await sql`
    select from pg_class c join pg_namespace n on n.oid = c.relnamespace, parse_ident(${table}::text) as parts
    where n.nspname = parts[1] and c.relname = parts[2]::name`
  return rows.length > 0
}

/** Looks before it creates, because IF NOT EXISTS needs the right to create even when there is nothing to do. */
export async function ensureLedger(tx: Queries, schema: string, table = ledgerIn(schema)): Promise<void> {
  if (await exists(tx, table)) return
  const found = await tx`select from pg_namespace where nspname = ${schema}`
  if (found.length === 0) await tx.unsafe(`create schema ${quoteName(schema)}`)
  await tx.unsafe(`create table ${table} (id serial primary key, hash text not null, created_at bigint)`)
}

/** The entries of each table, in one query. */
export async function readLedgers(sql: Queries, tables: readonly string[]): Promise<Entry[][]> {
  const selects = tables.map(
    (table, index) =>
      `select ${index} as place, coalesce(json_agg(array[hash, created_at::text] order by id), '[]')::text as entries from ${table}`,
  )
  const rows = await sql.unsafe<{ entries: string }[]>(`${selects.join(' union all ')} order by 1`)
  return rows.map(({ entries }) => JSON.parse(entries))
}

export async function isRecorded(
  sql: Queries,
  table: string,
  file: MigrationFile,
  files: readonly MigrationFile[],
): Promise<boolean> {
  const [entries = []] = await readLedgers(sql, [table])
  return !compare(files, entries).pending.includes(file)
}

export async function addEntry(tx: Queries, table: string, { hash, when }: MigrationFile): Promise<void> {
  await tx.unsafe(`insert into ${table} (hash, created_at) values ($1, $2::text::bigint)`, [hash, String(when)])
}

/** Pairs entries with files one to one, since two files may have the same text, or the same time. */
export function compare(files: readonly MigrationFile[], entries: readonly Entry[]): Standing {
  const unpaired = [...entries]
  const leftOver = (candidates: readonly MigrationFile[], fits: (file: MigrationFile, entry: Entry) => boolean) =>
    candidates.filter((file) => {
      const index = unpaired.findIndex((entry) => fits(file, entry))
      if (index >= 0) unpaired.splice(index, 1)
      return index < 0
    })
  const sameText = (file: MigrationFile, [hash]: Entry) => file.hashes.includes(hash)
  const sameTime = (file: MigrationFile, [, when]: Entry) => String(file.when) === when

  const inexact = leftOver(files, (file, entry) => sameText(file, entry) && sameTime(file, entry))
  const unedited = leftOver(inexact, sameTime)
  // People raise a file's `when` by hand to make drizzle's migrator see it. It is still the file that was applied.
  const pending = leftOver(unedited, sameText)
  return { pending, edited: inexact.filter((file) => !unedited.includes(file)), unknown: unpaired.length }
}

/** The comment on the ledger of a tenant whose `create` has not ended: the tables beside it are that create's own. */
export const markOf = (id: string) => `tenantry: creating ${id}`

export async function setMark(sql: Queries, record: TenantRecord, marked: boolean): Promise<void> {
  // An id is letters, digits, "_" and "-".
  const comment = marked ? `'${markOf(record.id)}'` : 'null'
  await sql.unsafe(`comment on table ${ledgerIn(ledgerSchemaOf(record))} is ${comment}`)
}

export async function isMarked(sql: Queries, record: TenantRecord): Promise<boolean> {
  const rows = await sql`
    select from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where n.nspname = ${ledgerSchemaOf(record)} and c.relname = ${LEDGER}
      and obj_description(c.oid, 'pg_class') = ${markOf(record.id)}`
  return rows.length > 0
}

export async function clearMark(sql: Queries, record: TenantRecord): Promise<void> {
  if (await isMarked(sql, record)) await setMark(sql, record, false)
}
