import { quote } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import { DRIZZLE_SCHEMA, LEDGER, ledgerSchemaOf } from '../../postgres/markers.js'
import { nameArray, textArray } from '../../postgres/predicates.js'
import type { Queries, Select } from '../../postgres/select.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import type { MigrationTarget } from '../places/migration-target.js'
import { otherSchema } from '../schema-rewriter/subjects.js'
import { relationsIn } from './held-rights.js'
import { compare, type Entry, exists, LEDGER_COLUMNS, ledgerIn, readLedgers } from './ledger.js'
import { type MigrationFile, perFile } from './migration-files.js'
import { schemasOf } from './plan.js'
import { readUnfinished } from './progress.js'

/** A table of the shape of drizzle's ledger, as `migrationsSchema` and `migrationsTable` make one. */
interface OtherLedger {
  schema: string
  name: string
  table: string
  readable: boolean
  entries: Entry[]
}

/** What a target's past says about the files that its own ledger lacks. */
export interface History {
  /** The files that a ledger under another name, or in another schema, records for it. */
  inherited: MigrationFile[]
  /** Those ledgers. */
  inheritedFrom: string[]
  /** Why the pending files may have been applied already, and the way on. */
  doubt?: string | undefined
}

export interface Candidate {
  target: MigrationTarget
  pending: readonly MigrationFile[]
  /** Whether its own ledger is missing or empty. */
  isBlank: boolean
}

export const MARK_APPLIED = 'markApplied (--mark-applied <tag>, once for each file)'

/** For targets of one database that have files pending. It takes a few queries, however many they are. */
export async function readHistories(
  session: AdminSession,
  candidates: readonly Candidate[],
  files: readonly MigrationFile[],
): Promise<History[]> {
  const { sql, select } = session
  const tables = await readFirstTables(select, candidates, files)
  // A `schema` tenant trusts only a ledger in its own schema. Others matter once it has tables that nothing records.
  const own = candidates.flatMap(({ target }) => target.record.schemaName ?? [])
  const within = tables.size === 0 && own.length === candidates.length ? own : undefined
  const ledgers = await readOtherLedgers(session, schemasOf(files), within)
  const histories: History[] = []
  for (const [index, candidate] of candidates.entries()) {
    const { schemaName } = candidate.target.record
    const isOwn = ({ schema, name }: OtherLedger) => schema === (schemaName ?? DRIZZLE_SCHEMA) && name === LEDGER
    const others = ledgers.filter((ledger) => !isOwn(ledger))
    const recordedIn = ({ entries }: OtherLedger) => {
      const { pending } = compare(files, entries)
      // Another application's ledger has other hashes, though a time in it could be the same.
      const isOurs = entries.some(([hash]) => files.some(({ hashes }) => hashes.includes(hash)))
      return isOurs ? candidate.pending.filter((file) => !pending.includes(file)) : []
    }
    const telling = others.filter((ledger) => recordedIn(ledger).length > 0)
    const table = tables.get(index)
    const trusted = telling.filter((ledger) =>
      schemaName ? ledger.schema === schemaName : !isATenants(ledger, candidate, table),
    )
    const recorded = new Set(trusted.flatMap(recordedIn))
    const history: History = {
      inherited: candidate.pending.filter((file) => recorded.has(file)),
      inheritedFrom: trusted.map((ledger) => ledger.table),
    }
    if (table !== undefined && recorded.size === 0 && !(await hasBegun(sql, candidate))) {
      history.doubt = doubtAbout(
        candidate,
        table,
        telling[0],
        others.find(({ readable }) => !readable),
      )
    }
    histories.push(history)
  }
  return histories
}

/** `schema` tenants may live beside `row` tenants. A database that has none of the files' tables has not had them. */
const isATenants = ({ name }: OtherLedger, { target }: Candidate, table: string | undefined) =>
  target.record.isolation === 'row' && name === LEDGER && table === undefined

/** Reads the ledger afresh: the tables may be those of a run that has started since it was read. */
async function hasBegun(sql: Queries, { target }: Candidate): Promise<boolean> {
  const ledger = ledgerIn(ledgerSchemaOf(target.record))
  if (!(await exists(sql, ledger))) return false
  return (await readUnfinished(sql, ledger)).length > 0 || (await readLedgers(sql, [ledger])).flat().length > 0
}

/** For a target that has the application's tables and an empty ledger. */
function doubtAbout(
  { target, pending }: Candidate,
  table: string,
  leftBehind: OtherLedger | undefined,
  unreadable: OtherLedger | undefined,
): string | undefined {
  const found = `The table ${quote(table, 130)} is there already, but the ledger records no migration.`
  if (leftBehind) {
    const own = ledgerIn(ledgerSchemaOf(target.record))
    return [
      `${found} The ledger ${leftBehind.table} does, and may have been left behind when the schema was renamed.`,
      `If it is this tenant's ledger, copy it as the role that migrates, and try again:`,
      `CREATE TABLE IF NOT EXISTS ${own} (${LEDGER_COLUMNS});`,
      `INSERT INTO ${own} (hash, created_at) SELECT hash, created_at FROM ${leftBehind.table} ORDER BY id;`,
      `Otherwise, record the files that these tables already have with ${MARK_APPLIED}.`,
    ].join('\n')
  }
  if (unreadable) {
    return `${found} ${unreadable.table} may be its ledger, and the role that migrates may not read it. Grant that role SELECT on it, or record the files that were applied with ${MARK_APPLIED}.`
  }
  // Structure that is made twice fails or does no harm. Rows that are changed twice are wrong, with no error.
  const writing = pending.find(({ statements }) =>
    statements.some(({ subjects }) => subjects.some(({ writes }) => writes)),
  )
  if (writing === undefined) return undefined
  return `${found} ${writing.path} changes rows, and may have been applied before. Bring the ledger from where the tables came from, or record the files that were applied with ${MARK_APPLIED}.`
}

/** A ledger of the usual name beside other tables is a `schema` tenant's, unless the files use that schema too. */
async function readOtherLedgers(
  { sql, select }: AdminSession,
  fileSchemas: readonly string[],
  within: readonly string[] | undefined,
): Promise<OtherLedger[]> {
  const chosen = `c.relname <> '${LEDGER}' and c.oid = any(array(
    select part.objid from unnest(${nameArray(within ?? [])}) as wanted,
    lateral (${relationsIn('(select oid from pg_namespace where nspname = wanted)')} offset 0) as part))`
  const anywhere = `(c.relname <> '${LEDGER}' or n.nspname = any(${nameArray(['public', DRIZZLE_SCHEMA, ...fileSchemas])})
    or c.relnamespace not in (select relnamespace from pg_class where relkind in ('r', 'p') and relname <> '${LEDGER}'))`
  const rows = await select<Omit<OtherLedger, 'table' | 'entries'>>(`
    select n.nspname::text as schema, c.relname::text as name,
      has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select') as readable
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relkind = 'r' and c.relpersistence <> 't' and c.relnatts between 3 and 5 and c.relname !~ '^__tenantry_'
      and ${within ? chosen : anywhere}
      and (select count(*) from pg_attribute a where a.attrelid = c.oid
        and (a.attname, a.atttypid) in (('id', 'int4'::regtype), ('hash', 'text'::regtype), ('created_at', 'int8'::regtype))) = 3
    order by 1, 2`)
  const ledgers = rows.map(
    (row): OtherLedger => ({ ...row, table: `${quoteName(row.schema)}.${quoteName(row.name)}`, entries: [] }),
  )
  const readable = ledgers.filter((ledger) => ledger.readable)
  const entries = await readLedgers(
    sql,
    readable.map(({ table }) => table),
  )
  for (const [index, ledger] of readable.entries()) ledger.entries = entries[index] ?? []
  return ledgers
}

const ownTablesOf = perFile(({ statements }) =>
  statements.flatMap(({ subjects }) =>
    subjects.flatMap((each) => (each.makes && !otherSchema(each) && each.name) || []),
  ),
)

/** For each candidate whose ledger is empty, by its index: a table that it has, and that the files would make. */
async function readFirstTables(select: Select, candidates: readonly Candidate[], files: readonly MigrationFile[]) {
  const wanted = candidates.flatMap(({ target, isBlank }, place) =>
    isBlank ? { place, schema: target.record.schemaName ?? null } : [],
  )
  if (wanted.length === 0) return new Map<number, string>()
  const rows = await select<{ place: number; name: string }>(`
    select w.place, n.nspname || '.' || c.relname as name
    from jsonb_to_recordset(${quoteText(JSON.stringify(wanted))}::jsonb) as w(place int, schema text),
    lateral (select oid, nspname from pg_namespace where nspname = coalesce(w.schema::name, current_schema()) offset 0) as n,
    lateral (
      select relname from pg_class
      where oid = any(array(${relationsIn('n.oid')})) and relkind in ('r', 'p')
        and relname || '' = any(${textArray([...new Set(files.flatMap(ownTablesOf))])})
      order by 1 limit 1
    ) as c`)
  return new Map(rows.map(({ place, name }) => [place, name]))
}
