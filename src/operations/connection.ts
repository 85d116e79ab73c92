import type { Sql, TransactionSql } from 'postgres'
import { parseConnectionString } from '../config/connection-string.js'
import type { TenantRecord } from '../config/types.js'
import type { Databases } from '../database/types.js'
import { quoteName } from '../sql/quoting.js'
import { hasCode, isMissingDatabase } from './failures.js'
import { ownerUrl, withDatabase } from './targets.js'

/**
 * Queries here give only text, booleans and small integers, under one-word names, and take JSON as text: the user's
 * driver options may parse other types, or rename columns.
 */
export type Queries = Sql | TransactionSql

export function asOwner<T>(databases: Databases, record: TenantRecord, fn: (sql: Sql) => Promise<T>): Promise<T> {
  return databases.withConnection(record, ownerUrl(record), fn)
}

/** At read committed whatever the server's default, so that what is read after a lock is what its last holder wrote. */
export async function inTransaction<T>(sql: Sql, fn: (tx: TransactionSql) => Promise<T>): Promise<T> {
  const { result } = await sql.begin('isolation level read committed', async (tx) => ({ result: await fn(tx) }))
  return result
}

/** Connects to the tenant's server, but to another database: none can be created or dropped from within. */
export async function besideDatabase<T>(
  databases: Databases,
  record: TenantRecord,
  fn: (sql: Sql) => Promise<T>,
): Promise<T> {
  const through = (database: string) => databases.withConnection(record, withDatabase(ownerUrl(record), database), fn)
  try {
    return await through('postgres')
  } catch (error) {
    if (!isMissingDatabase(error)) throw error
    return through('template1')
  }
}

/**
 * Gives a check that refuses a database which its server does not list, asking each server once. Connecting to find
 * out won't do before creating one: PgBouncer keeps such a client waiting, and then bars that database for a while.
 */
export function listedCheck(databases: Databases): (record: TenantRecord) => Promise<void> {
  const lists = new Map<string, Promise<Set<string> | undefined>>()
  const names = async (sql: Sql) =>
    new Set((await sql<{ name: string }[]>`select datname::text as name from pg_database`).map(({ name }) => name))
  return async (record) => {
    const { server, user, database } = parseConnectionString(ownerUrl(record))
    const key = `${server} ${user}`
    // A role may be let into its own database alone.
    const list = lists.get(key) ?? besideDatabase(databases, record, names).catch(() => undefined)
    lists.set(key, list)
    if ((await list)?.has(database) === false) throw new Error(`database "${database}" does not exist`)
  }
}

export function createDatabase(databases: Databases, record: TenantRecord): Promise<void> {
  const { database } = parseConnectionString(record.connectionString)
  return besideDatabase(databases, record, async (sql) => {
    try {
      await sql.unsafe(`create database ${quoteName(database)}`)
    } catch (error) {
      if (!hasCode(error, '42P04', '23505')) throw error
    }
  })
}
