import type { Sql, TransactionSql } from 'postgres'
import type { TenantRecord } from '../../config/types.js'
import type { Databases } from '../../database/types.js'
import { ownerUrl } from './migration-target.js'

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
