import type { Sql } from 'postgres'
import { CATALOG_SCHEMA } from '../../config/checks/names.js'
import { wouldShareData } from '../../config/conflicts/database-parts.js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { ownRoleOf } from '../../config/own-role.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import type { AdminSession, AdminSessions } from '../../postgres/admin-session.js'
import { inTransaction, lockLedger } from '../../postgres/locks.js'
import { OWN_PREFIX } from '../../postgres/markers.js'
import { ownerUrl, placeOf, withDatabase } from '../../postgres/places.js'
import { IS_TENANT_SCHEMA } from '../../postgres/predicates.js'
import type { Queries } from '../../postgres/select.js'
import {
  hasCode,
  INSUFFICIENT_PRIVILEGE,
  isMissingDatabase,
  OBJECT_IN_USE,
  SYNTAX_ERROR,
  unlessMissing,
} from '../../postgres/sqlstates.js'
import { quoteName } from '../../sql/quoting.js'
import { checkAdminLeadsHome, checkNotShared, isRefusedLogin } from '../places/identity.js'
import { besideDatabase } from '../places/maintenance-database.js'
import { droppingRoles } from '../places/tenant-role.js'
import { checkSpelling } from './row-spelling.js'
import { deleteRowsOf } from './tenant-rows.js'

/** Refuses a drop that would reach beyond the tenant. It changes nothing. */
export async function checkDrop(
  sessions: AdminSessions,
  record: TenantRecord,
  all: readonly TenantRecord[],
): Promise<void> {
  const { isolation, schemaName } = record
  const urlsOf = (other: TenantRecord) => {
    if (isolation === 'database') return [other.connectionString, ...Object.values(other.databases)]
    const reads = schemaName !== undefined && other.sharedSchemas.includes(schemaName)
    return reads || wouldShareData(record, other) ? [other.connectionString] : []
  }
  await checkAdminLeadsHome(sessions, record).catch(async (error: unknown) => {
    // With no database at the admin's end, the drop is done only if there is none at the tenant's end either.
    if (!isMissingDatabase(error)) throw error
    const answers = (url: string) => unlessMissing(sessions.open({ record, url }, ({ sql }) => sql`select 1`))
    // A drop that was cut off may have dropped the tenant's own role already.
    const isRoleGone = (refusal: unknown) => {
      if (ownRoleOf(record) === undefined || !isRefusedLogin(refusal)) throw refusal
    }
    if ((await answers(record.connectionString).catch(isRoleGone)) || (await answers(ownerUrl(record)))) throw error
  })
  await unlessMissing(
    sessions
      .open({ record }, async (session) => {
        const others = all.filter(({ id }) => id !== record.id)
        if (isolation === 'database') await checkDatabaseIsOwn(session.sql, record)
        else if (schemaName !== undefined) await checkSchemaIsOwn(session.sql, schemaName)
        else await checkSpelling(session, record, others)
      })
      .then(() => checkNotShared(sessions, record, all, urlsOf)),
  )
}

/** Drops the tenant's database, schema or rows. What is gone already is no error, so it can be run again. */
export async function dropData(
  sessions: AdminSessions,
  record: TenantRecord,
  others: readonly TenantRecord[] = [],
): Promise<void> {
  const { isolation, schemaName } = record
  const drop = ({ sql }: AdminSession) =>
    schemaName === undefined ? deleteRowsOf(sql, record) : dropSchema(sql, schemaName)
  await droppingRoles(sessions, record, others, async () => {
    if (isolation === 'database') await dropDatabase(sessions, record, others)
    else await unlessMissing(sessions.open({ record }, drop))
  })
}

/** Other processes, and poolers, keep idle connections to it, and each of them would block the drop. */
async function dropDatabase(
  sessions: AdminSessions,
  record: TenantRecord,
  others: readonly TenantRecord[],
): Promise<void> {
  const urls = new Set([record.connectionString, ownerUrl(record)])
  const { server, database } = parseConnectionString(record.connectionString)
  const name = quoteName(database)
  const drop = (how: string) =>
    besideDatabase(sessions, record, others, (sql) => sql.unsafe(`drop database if exists ${name} ${how}`))
  for (const url of urls) await sessions.disconnect(url)
  try {
    await drop('with (force)')
    return
  } catch (error) {
    // Postgres 12 has no FORCE.
    if (!hasCode(error, INSUFFICIENT_PRIVILEGE, SYNTAX_ERROR)) throw error
  }

  // The owner may not end the application's sessions, but each role may end its own. The session that does so goes
  // last, since a pooler would keep it, and so this always fails.
  const endSessions = ({ sql }: AdminSession) => sql`
    select pg_terminate_backend(pid) from pg_stat_activity
    where datname = current_database() and usename = session_user order by pid = pg_backend_pid()`
  // The record of an old copy knows only the owner, so the application's login is borrowed from a tenant of that server.
  const connected = await besideDatabase(
    sessions,
    record,
    others,
    (sql) =>
      sql<{ name: string }[]>`select distinct usename::text as name from pg_stat_activity where datname = ${database}`,
  )
  const logins = others.map((other) => ({
    url: other.connectionString,
    ...parseConnectionString(other.connectionString),
  }))
  const borrowed = connected.flatMap(({ name }) => {
    const login = logins.find((each) => each.server === server && each.user === name)
    return login ? withDatabase(login.url, database) : []
  })
  for (const url of new Set([...borrowed, ...urls])) await sessions.open({ record, url }, endSessions).catch(() => {})
  await drop('').catch((error: unknown) => {
    if (!hasCode(error, OBJECT_IN_USE)) throw error
    throw new ProvisioningFailed(
      `Sessions of another role keep database ${name} open. End them (in PgBouncer: RECONNECT), or drop it as a role that may.`,
    )
  })
}

async function checkDatabaseIsOwn(sql: Sql, record: TenantRecord): Promise<void> {
  const { database } = parseConnectionString(record.connectionString)
  const [found] = await sql.unsafe<{ what: string }[]>(
    `select 'is one of the server''s own' as what where current_database() in ('postgres', 'template0', 'template1')
    union all select format('is a pooler''s name for %I', current_database()) where current_database() <> $1
    union all select format('holds the tenant schema %I', n.nspname) from pg_namespace n where ${IS_TENANT_SCHEMA}
    union all select 'holds the catalog' from pg_namespace where nspname = '${CATALOG_SCHEMA}'
    limit 1`,
    [database],
  )
  if (found) {
    throw new ProvisioningFailed(`The ${placeOf(record)} ${found.what}. Remove the tenant without dropping its data.`)
  }
}

function dropSchema(sql: Sql, schema: string): Promise<void> {
  return inTransaction(sql, async (tx) => {
    await lockLedger(tx, schema)
    await checkSchemaIsOwn(tx, schema)
    await tx.unsafe(`drop schema if exists ${quoteName(schema)} cascade`)
  })
}

/** CASCADE follows dependents into any schema: a view, a foreign key, a column of one of this schema's types. A fence may go. */
async function checkSchemaIsOwn(sql: Queries, schema: string): Promise<void> {
  const outside = await sql<{ what: string }[]>`
    with recursive own(classid, objid) as (
      select 'pg_namespace'::regclass::oid, oid from pg_namespace where nspname = ${schema}
      union
      select d.classid, d.objid from own join pg_depend d on (d.refclassid, d.refobjid) = (own.classid, own.objid)
      where d.deptype <> 'n' or d.refclassid = 'pg_namespace'::regclass
    )
    select pg_describe_object(d.classid, d.objid, d.objsubid) as what
    from own join pg_depend d on (d.refclassid, d.refobjid) = (own.classid, own.objid)
    where (d.classid, d.objid) not in (select * from own) and not exists (
      select from pg_trigger where d.classid = 'pg_trigger'::regclass and oid = d.objid and starts_with(tgname, ${OWN_PREFIX}))
    union
    select pg_describe_object(classid, objid, 0) from own, pg_identify_object(classid, objid, 0) as object
    where classid = 'pg_extension'::regclass or object.schema not in (quote_ident(${schema}), 'pg_toast')
    order by 1 limit 5`
  if (outside.length === 0) return
  throw new ProvisioningFailed(
    `Dropping schema ${quote(schema)} would take with it what is not the tenant's: ${outside.map(({ what }) => what).join('; ')}. Drop those objects, or remove their dependence on the schema, first.`,
  )
}
