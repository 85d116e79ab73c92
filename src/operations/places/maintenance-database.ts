import { setTimeout as sleep } from 'node:timers/promises'
import type { Sql } from 'postgres'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../config/types.js'
import type { Databases } from '../../database/types.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import { explain, hasCode, INSUFFICIENT_PRIVILEGE, isMissingDatabase, OBJECT_IN_USE } from '../../postgres/sqlstates.js'
import { quoteName } from '../../sql/quoting.js'
import { timings } from '../../timings.js'
import { ownerUrl, withDatabase } from './migration-target.js'

const TEMPLATE = 'template1'
/** Several managed servers have `defaultdb` in the place of `postgres`. */
const USUAL_DATABASES = ['postgres', TEMPLATE, 'defaultdb']
const MOST_NEIGHBOURS = 3
const LONGEST_PAUSE_MS = 1000
const DUPLICATE_DATABASE = ['42P04', '23505']
/** No CONNECT, no line in pg_hba.conf, closed to connections, or a name that a pooler does not list. */
const CLOSED_DATABASE = [INSUFFICIENT_PRIVILEGE, '28000', '55000']

const isClosed = (error: unknown) =>
  isMissingDatabase(error) || hasCode(error, ...CLOSED_DATABASE) || /no such database/.test(explain(error))

/**
 * Connects to the tenant's server, but to another database: none can be created or dropped from within. Where the
 * usual ones are missing or closed to the role, it goes through the database of one of `others`.
 */
export async function besideDatabase<T>(
  databases: Databases,
  record: TenantRecord,
  others: readonly TenantRecord[],
  fn: (sql: Sql) => Promise<T>,
): Promise<T> {
  const refusals: string[] = []
  for (const name of namesBeside(record, others)) {
    let isIn = false
    try {
      return await databases.withConnection(record, withDatabase(ownerUrl(record), name), (sql) => {
        isIn = true
        return fn(sql)
      })
    } catch (error) {
      if (isIn || !isClosed(error)) throw error
      // Not the server's own words, which callers would take to mean that the tenant's database is missing.
      refusals.push(`${quote(name)}: ${isMissingDatabase(error) ? 'there is none' : explain(error)}`)
    }
  }
  const { server, user } = parseConnectionString(ownerUrl(record))
  throw new ProvisioningFailed(
    `A database is created or dropped from another one, and user ${quote(user)} can connect to no other on ${server} (${refusals.join('; ')}). Grant its role CONNECT on one of these, or create or drop the database by hand.`,
  )
}

function* namesBeside(record: TenantRecord, others: readonly TenantRecord[]): Generator<string> {
  const { server, user, database } = parseConnectionString(ownerUrl(record))
  yield* USUAL_DATABASES.filter((name) => name !== database)
  const neighbours = others
    .map((other) => parseConnectionString(ownerUrl(other)))
    .filter((other) => other.server === server && other.user === user && other.database !== database)
  yield* [...new Set(neighbours.map((other) => other.database))].slice(0, MOST_NEIGHBOURS)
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
    const list = lists.get(key) ?? besideDatabase(databases, record, [], names).catch(() => undefined)
    lists.set(key, list)
    if ((await list)?.has(database) === false) throw new Error(`database "${database}" does not exist`)
  }
}

/**
 * Postgres copies `template1` only while no other session is connected to it, and on a server with no `postgres`
 * database that is where other creates connect. Waiting there would block them, so each leaves and comes back.
 */
export async function createDatabase(
  databases: Databases,
  record: TenantRecord,
  others: readonly TenantRecord[] = [],
): Promise<void> {
  const { database } = parseConnectionString(record.connectionString)
  const deadline = performance.now() + timings.createDatabaseRetryMs
  for (
    let attempt = 1;
    !(await besideDatabase(databases, record, others, (sql) => tryCreate(sql, database)));
    attempt++
  ) {
    if (performance.now() > deadline) {
      throw new ProvisioningFailed(
        `Database ${quote(database)} can't be created while other sessions are connected to "${TEMPLATE}", and some have been for ${timings.createDatabaseRetryMs / 1000} seconds. End them. If a pooler keeps them open, create a database named "postgres" on that server.`,
      )
    }
    await sleep(Math.random() * Math.min(LONGEST_PAUSE_MS, 50 * 2 ** attempt))
  }
}

/** Gives `false` if the template is in use. */
async function tryCreate(sql: Sql, database: string): Promise<boolean> {
  const others = await sql`
    select from pg_stat_activity
    where datname = ${TEMPLATE} and datname = current_database() and usesysid is not null and pid <> pg_backend_pid()`
  if (others.length > 0) return false
  try {
    await sql.unsafe(`create database ${quoteName(database)}`)
    return true
  } catch (error) {
    if (hasCode(error, OBJECT_IN_USE)) return false
    if (hasCode(error, ...DUPLICATE_DATABASE)) return true
    throw error
  }
}
