import { parseConnectionString } from '../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../config/types.js'
import { quote } from '../errors.js'

/** `host:port/database`. */
export function databaseOf({ connectionString }: TenantRecord): string {
  const { server, database } = parseConnectionString(connectionString)
  return `${server}/${database}`
}

/** The tenant's database or schema, for a message. */
export function placeOf(record: TenantRecord): string {
  const database = `database ${quote(databaseOf(record), 330)}`
  return record.schemaName === undefined ? database : `schema ${quote(record.schemaName)} in ${database}`
}

/** `host:port`. */
export const serverOf = (url: string) => parseConnectionString(url).server

/** The URL for DDL. */
export const ownerUrl = (record: TenantRecord) => record.adminConnectionString ?? record.connectionString

export function withDatabase(url: string, database: string): string {
  return url.replace(/^([^/]*\/\/[^/]*\/)[^?]*/, (_, server: string) => server + encodeURIComponent(database))
}
