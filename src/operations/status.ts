import { inParallel } from '../async.js'
import { parseConnectionString } from '../config/connection-strings/connection-string.js'
import { CENTRAL_ID } from '../config/ids.js'
import type { TenantRecord } from '../config/types.js'
import { WaitTimeout } from '../database/failures.js'
import { causesOf, quote } from '../errors.js'
import type { AdminSession, AdminSessions } from '../postgres/admin-session.js'
import { LEDGER, ledgerSchemaOf } from '../postgres/markers.js'
import { ownerUrl, serverOf } from '../postgres/places.js'
import { nameArray, RELATIONS } from '../postgres/predicates.js'
import { explain, hasCode } from '../postgres/sqlstates.js'
import type { Standing } from './migrations/ledger.js'
import { compare, ledgerIn, readLedgers } from './migrations/ledger.js'
import type { MigrationFile } from './migrations/migration-files.js'
import { readMigrationFiles } from './migrations/migration-files.js'
import { concurrencyWithin, groupBy } from './operation.js'
import type { TenantState } from './status-types.js'
import type { Operation } from './types.js'

/** Reads every tenant's ledger and size, with one connection and a few queries for each database. It changes nothing. */
export async function readStatus({ directory, sessions: all }: Operation): Promise<TenantState[]> {
  const sessions = givingUpOnSilentServers(all)
  const { migrations, pool } = directory.deployment
  const [records, files] = await Promise.all([directory.list(), readMigrationFiles(migrations)])
  const states = new Map<TenantRecord, TenantState>()
  await inParallel(groupBy(records, ownerUrl).values(), concurrencyWithin(pool), async (alike) => {
    const read = await sessions
      .open({ record: alike[0] }, async (session) => ({
        standings: await readStandings(session, alike, files),
        sizes: await readSizes(session, alike),
      }))
      .catch((error: unknown) => ({ error }))
    for (const record of alike) {
      const { id, status, isolation, schemaName: schema = null } = record
      const { server, database } = parseConnectionString(record.connectionString)
      const standing = 'error' in read ? read : read.standings(record)
      const place = { id, status, isolation, server, database, schema }
      if ('error' in standing) {
        states.set(record, { ...place, migration: null, pending: [], bytes: null, error: explain(standing.error) })
        continue
      }
      const migration = files.findLast((file) => !standing.pending.includes(file))?.tag ?? null
      const bytes = 'sizes' in read ? read.sizes(record) : null
      states.set(record, { ...place, migration, pending: standing.pending.map(({ tag }) => tag), bytes })
    }
  })
  return records.flatMap((record) => states.get(record) ?? [])
}

/** The tags of the files that the tenant's ledger lacks. It rejects if the folder or the ledger can't be read. */
export async function readPending({ directory, sessions }: Operation, record: TenantRecord): Promise<string[]> {
  const { migrations, central } = directory.deployment
  const files = await readMigrationFiles(record.id === CENTRAL_ID ? central?.migrations : migrations)
  if (files.length === 0) return []
  const standing = await sessions.open({ record }, async (session) =>
    (await readStandings(session, [record], files))(record),
  )
  if ('error' in standing) throw standing.error
  return standing.pending.map(({ tag }) => tag)
}

/** How each of these tenants of one database stands. One with no ledger has every file pending. */
async function readStandings(
  { sql, select }: AdminSession,
  records: readonly TenantRecord[],
  files: readonly MigrationFile[],
) {
  const ledgers = await select<{ schema: string; isReadable: boolean }>(`
    select n.nspname as schema, has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select') as "isReadable"
    from ${RELATIONS} where c.relname = '${LEDGER}' and n.nspname = any(${nameArray([...new Set(records.map(ledgerSchemaOf))])})`)
  const readable = ledgers.filter(({ isReadable }) => isReadable).map(({ schema }) => schema)
  const entries = await readLedgers(sql, readable.map(ledgerIn))
  const standings = new Map<string, Standing | { error: unknown }>()
  for (const { schema } of ledgers) {
    const problem = `The role may not read the ledger in schema ${quote(schema)}. Set "adminConnectionString" to the role that owns it.`
    standings.set(schema, { error: problem })
  }
  for (const [index, schema] of readable.entries()) standings.set(schema, compare(files, entries[index] ?? []))
  return (record: TenantRecord) => standings.get(ledgerSchemaOf(record)) ?? compare(files, [])
}

/** Measuring a table waits for a migration that has locked it, so for such a table the planner's figure stands in. */
async function readSizes({ select }: AdminSession, records: readonly TenantRecord[]) {
  const isWhole = records.some(({ isolation }) => isolation === 'database')
  const schemas = records.flatMap(({ schemaName }) => schemaName ?? [])
  const rows = await select<{ schema: string | null; bytes: number }>(`
    with locked as materialized (
      select relation from pg_locks
      where mode = 'AccessExclusiveLock' and database = (select oid from pg_database where datname = current_database())
    )
    select null as schema, pg_database_size(current_database()) as bytes where ${isWhole}
    union all
    select n.nspname, sum(case when c.oid in (select relation from locked)
      then c.relpages * current_setting('block_size')::int8 else pg_total_relation_size(c.oid) end)
    from ${RELATIONS} where c.relkind in ('r', 'm', 'S') and n.nspname = any(${nameArray(schemas)}) group by 1`)
  const sizes = new Map(rows.map(({ schema, bytes }) => [schema, bytes]))
  return ({ isolation, schemaName }: TenantRecord) =>
    isolation === 'row' ? null : (sizes.get(schemaName ?? null) ?? 0)
}

/** More than one, since a pooler keeps a client waiting for a single database that is missing. */
const TIMEOUTS_IN_A_ROW = 8

/** A server that does not answer would otherwise cost a whole timeout for each of its databases. */
function givingUpOnSilentServers(sessions: AdminSessions): Pick<AdminSessions, 'open'> {
  const timeouts = new Map<string, unknown[]>()
  return {
    async open(target, fn) {
      const server = serverOf(ownerUrl(target.record))
      const errors = timeouts.get(server) ?? []
      if (errors.length >= TIMEOUTS_IN_A_ROW) throw errors[0]
      try {
        const result = await sessions.open(target, fn)
        timeouts.delete(server)
        return result
      } catch (error) {
        const isTimeout =
          hasCode(error, 'CONNECT_TIMEOUT') || causesOf(error).some((cause) => cause instanceof WaitTimeout)
        if (isTimeout) timeouts.set(server, [...(timeouts.get(server) ?? []), error])
        throw error
      }
    },
  }
}
