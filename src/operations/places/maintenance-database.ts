import type { Sql } from 'postgres'
import { retrying } from '../../async.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { ownRoleOf } from '../../config/own-role.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed, quote, withCause } from '../../errors.js'
import type { AdminSession, AdminSessions } from '../../postgres/admin-session.js'
import { ownerUrl, withDatabase } from '../../postgres/places.js'
import { explain, hasCode, INSUFFICIENT_PRIVILEGE, isMissingDatabase, OBJECT_IN_USE } from '../../postgres/sqlstates.js'
import { quoteName } from '../../sql/quoting.js'
import { timings } from '../../timings.js'

const TEMPLATE = 'template1'
/** Several managed servers have `defaultdb` in the place of `postgres`. */
const USUAL_DATABASES = ['postgres', TEMPLATE, 'defaultdb']
const MOST_NEIGHBOURS = 3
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
  sessions: AdminSessions,
  record: TenantRecord,
  others: readonly TenantRecord[],
  fn: (sql: Sql, session: AdminSession) => Promise<T>,
): Promise<T> {
  const refusals: string[] = []
  for (const name of namesBeside(record, others)) {
    let isIn = false
    try {
      return await sessions.open({ record, url: withDatabase(ownerUrl(record), name) }, (session) => {
        isIn = true
        session.isSpent = name === TEMPLATE
        return fn(session.sql, session)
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
export function listedCheck(sessions: AdminSessions): (record: TenantRecord) => Promise<void> {
  const lists = new Map<string, Promise<Set<string> | undefined>>()
  const names = async (sql: Sql) =>
    new Set((await sql<{ name: string }[]>`select datname::text as name from pg_database`).map(({ name }) => name))
  return async (record) => {
    const { server, user, database } = parseConnectionString(ownerUrl(record))
    const key = `${server} ${user}`
    // A role may be let into its own database alone.
    const list = lists.get(key) ?? besideDatabase(sessions, record, [], names).catch(() => undefined)
    lists.set(key, list)
    if ((await list)?.has(database) === false) throw new Error(`database "${database}" does not exist`)
  }
}

/**
 * Postgres copies `template1` only while no other session is connected to it, and on a server with no `postgres`
 * database that is where other creates connect. Waiting there would block them, so each leaves and comes back.
 */
export async function createDatabase(
  sessions: AdminSessions,
  record: TenantRecord,
  others: readonly TenantRecord[] = [],
): Promise<void> {
  const { database } = parseConnectionString(record.connectionString)
  // A temporary database for the data of a tenant with its own role is the admin's alone, from its first moment.
  const isPrivate = record.hasOwnRole && ownRoleOf(record) === undefined
  const create = async (sql: Sql) => {
    const inTemplate = await sql`
      select from pg_stat_activity
      where datname = ${TEMPLATE} and datname = current_database() and usesysid is not null and pid <> pg_backend_pid()`
    if (inTemplate.length > 0) throw Object.assign(new Error('The template is in use.'), { code: OBJECT_IN_USE })
    const name = quoteName(database)
    try {
      await sql.unsafe(`create database ${name} ${isPrivate ? 'allow_connections false' : ''}`)
    } catch (error) {
      if (hasCode(error, ...DUPLICATE_DATABASE)) return
      throw error
    }
    if (!isPrivate) return
    await sql.unsafe(`revoke all on database ${name} from public; alter database ${name} allow_connections true`)
  }
  await retrying(() => besideDatabase(sessions, record, others, create), {
    backOff: timings.createDatabaseBackOff,
    again(error, _, elapsedMs) {
      if (hasCode(error, INSUFFICIENT_PRIVILEGE)) {
        const { user, server } = parseConnectionString(ownerUrl(record))
        const message = `User ${quote(user)} may not create the database ${quote(database)} on ${server}: ${explain(error)}. Give that role CREATEDB, or create the database by hand, with that role as its owner.`
        throw withCause(new ProvisioningFailed(message), error)
      }
      if (!hasCode(error, OBJECT_IN_USE)) return false
      if (elapsedMs <= timings.createDatabaseRetryMs) return true
      throw new ProvisioningFailed(
        `Database ${quote(database)} can't be created while other sessions are connected to "${TEMPLATE}", and some have been for ${timings.createDatabaseRetryMs / 1000} seconds. End them. If a pooler keeps them open, create a database named "postgres" on that server.`,
      )
    },
  })
}
