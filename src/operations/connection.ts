import type { Sql, TransactionSql } from 'postgres'
import { parseConnectionString } from '../config/connection-string.js'
import type { TenantRecord } from '../config/types.js'
import type { Databases } from '../database/types.js'
import { hasCode, isMissingDatabase } from './failures.js'
import { identifier } from './sql/lexer.js'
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
export async function besideDatabase(
  databases: Databases,
  record: TenantRecord,
  fn: (sql: Sql) => Promise<unknown>,
): Promise<void> {
  const through = (database: string) => databases.withConnection(record, withDatabase(ownerUrl(record), database), fn)
  try {
    await through('postgres')
  } catch (error) {
    if (!isMissingDatabase(error)) throw error
    await through('template1')
  }
}

export function createDatabase(databases: Databases, record: TenantRecord): Promise<void> {
  const { database } = parseConnectionString(record.connectionString)
  return besideDatabase(databases, record, async (sql) => {
    try {
      await sql.unsafe(`create database ${identifier(database)}`)
    } catch (error) {
      if (!hasCode(error, '42P04', '23505')) throw error
    }
  })
}
