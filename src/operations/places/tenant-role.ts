import { createHash, createHmac, pbkdf2, randomBytes } from 'node:crypto'
import { promisify } from 'node:util'
import { inParallel, retrying } from '../../async.js'
import { routeOf } from '../../config/conflicts/resources.js'
import { parseConnectionString, requireConnectionString } from '../../config/connection-strings/connection-string.js'
import { ownRoleOf } from '../../config/own-role.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed, quote, withCause } from '../../errors.js'
import { type AdminSession, type AdminSessions, atPlace } from '../../postgres/admin-session.js'
import { retryingLocks } from '../../postgres/locks.js'
import { ownerUrl, serverOf, withDatabase } from '../../postgres/places.js'
import { explain, hasCode, INSUFFICIENT_PRIVILEGE, isMissingDatabase } from '../../postgres/sqlstates.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import { timings } from '../../timings.js'
import { concurrencyWithin, groupBy, provisioningFailed } from '../operation.js'
import type { Operation } from '../types.js'
import { checkAdminLeadsHome } from './identity.js'
import type { Located } from './locate.js'
import { besideDatabase, listedCheck } from './maintenance-database.js'
import {
  closePlace,
  GROUP_COMMENT,
  groupPrefixOf,
  groupsOf,
  type Role,
  readOpenings,
  readRoles,
  roleComment,
  rolesAtPlaces,
} from './role-rights.js'

/*
 * The life of a tenant's own role. The admin is a member of each such role, so that it may see and end the role's
 * sessions, and drop what the role has made. No function here does anything for a tenant without `roleSecret`.
 */

/** Another process made, changed or dropped the same role at that moment. */
const RACES = ['42710', '23505', 'XX000', '42704']

const retryingRaces = <T>(attempt: () => Promise<T>) =>
  retrying(attempt, { backOff: timings.lockBackOff, again: (error, tries) => tries < 6 && hasCode(error, ...RACES) })

/** Makes the role for a place that is about to be built, or sets its password. It changes nothing in that place. */
export async function makeRole(operation: Operation, record: TenantRecord, others: readonly TenantRecord[]) {
  if (ownRoleOf(record) === undefined) return
  const living = await operation.directory.byId(record.id)
  await onServer(operation.sessions, record, others, (session) => writeRole(session, record, true, living))
}

/** Why `record` may not have the role that exists. `living` is the tenant as it is now, if it is moving to `record`. */
function refusalOfRole(record: TenantRecord, role: Role, living?: TenantRecord): Error | undefined {
  const taken = (why: string, fix: string) =>
    provisioningFailed(
      `The role ${quote(role.name)} on ${serverOf(ownerUrl(record))} ${why}. Put another user in the connectionString, or ${fix}.`,
      'id-taken',
    )
  if (role.comment !== roleComment(record.id)) {
    return taken(`was not made for tenant "${record.id}", and is never taken over`, 'drop that role')
  }
  const hasPlaceOf = (tenant: TenantRecord | undefined) => {
    if (tenant === undefined) return false
    const { database } = parseConnectionString(tenant.connectionString)
    if (tenant.schemaName !== undefined && database === role.here) return role.schemas.includes(tenant.schemaName)
    return role.databases.includes(database)
  }
  const [elsewhere] = role.databases
  if (elsewhere === undefined || hasPlaceOf(record) || hasPlaceOf(living)) return undefined
  return taken(
    `has rights to other data, in database ${quote(elsewhere)}, which may be a removed tenant's or another deployment's`,
    'drop that data',
  )
}

/** The groups that the role must join, and those of its database that it must leave. */
function regrouping(record: TenantRecord, role: Role | undefined) {
  const [wanted, joined] = [groupsOf(record), role?.groups ?? []]
  return {
    join: wanted.filter((group) => !joined.includes(group)),
    leave: joined.filter((group) => group.startsWith(groupPrefixOf(record)) && !wanted.includes(group)),
  }
}

async function writeRole(session: AdminSession, record: TenantRecord, setsPassword: boolean, living?: TenantRecord) {
  const { target, password } = requireConnectionString(record.connectionString)
  const name = quoteName(target.user)
  const write = async () => {
    const found = await readRoles(session, [target.user, ...groupsOf(record)])
    const role = found.get(target.user)
    const refusal = role && refusalOfRole(record, role, living)
    if (refusal) throw refusal
    const statements = role ? [] : [...creation(name, 'login', roleComment(record.id)), `grant ${name} to current_user`]
    if (!role || setsPassword) statements.push(`alter role ${name} password '${await verifierOf(session, password)}'`)
    const { join, leave } = regrouping(record, role)
    for (const group of join) {
      if (!found.has(group)) statements.push(...creation(group, 'nologin', GROUP_COMMENT))
      else if (found.get(group)?.comment !== GROUP_COMMENT) {
        throw new ProvisioningFailed(`The role "${group}" was not made by tenantry, which needs that name. Rename it.`)
      }
      statements.push(`grant ${group} to ${name}`)
    }
    // A tenant that is moving still needs the groups of its old place.
    if (!living) statements.push(...leave.map((group) => `revoke ${quoteName(group)} from ${name}`))
    await session.run(statements)
  }
  await retryingRaces(() => session.transaction(write)).catch((error: unknown) => {
    if (!hasCode(error, INSUFFICIENT_PRIVILEGE)) throw error
    const { user, server } = parseConnectionString(ownerUrl(record))
    const message = `User ${quote(user)} can't make or change tenants' roles on ${server}: ${explain(error)}. With roleSecret, the admin role needs CREATEROLE, and from Postgres 16 on, ADMIN OPTION on the roles that another admin made.`
    throw withCause(new ProvisioningFailed(message), error)
  })
}

const creation = (name: string, kind: string, comment: string) => [
  `create role ${name} ${kind}`,
  `comment on role ${name} is ${quoteText(comment)}`,
]

/** The form in which Postgres stores a password (RFC 5803), so that the password itself reaches no server's log. */
async function verifierOf({ select }: AdminSession, password: string): Promise<string> {
  const [row] = await select<{ rounds: number | null }>(
    `select current_setting('scram_iterations', true)::int as rounds`,
  )
  const [rounds, salt] = [row?.rounds ?? 4096, randomBytes(16)]
  const salted = await promisify(pbkdf2)(password, salt, rounds, 32, 'sha256')
  const keyFor = (party: string) => createHmac('sha256', salted).update(`${party} Key`).digest()
  const stored = createHash('sha256').update(keyFor('Client')).digest('base64')
  return `SCRAM-SHA-256$${rounds}:${salt.toString('base64')}$${stored}:${keyFor('Server').toString('base64')}`
}

/** What `mendRoles` came to for a tenant. */
export interface RoleOutcome {
  /** Whether its role, its password or its place needed mending. */
  unsettled: boolean
  error?: unknown
}

/**
 * Makes the located tenants' missing roles, sets the password of each that could not log in, and closes their places.
 * A database where all is well costs two queries. It gives the tenants, by id, that needed something.
 */
export async function mendRoles(
  { sessions, directory }: Operation,
  { targets, identities, missing }: Located,
  { dryRun }: { dryRun?: boolean | undefined } = {},
): Promise<Map<string, RoleOutcome>> {
  const outcomes = new Map<string, RoleOutcome>()
  const logsIn = (record: TenantRecord) => identities.has(routeOf(record.connectionString))
  const records = targets
    .map(({ record }) => record)
    .filter((record) => ownRoleOf(record) !== undefined && !missing.has(routeOf(ownerUrl(record))))
  const mend = async (record: TenantRecord) => {
    await sessions.open({ record }, async (session) => {
      await writeRole(session, record, !logsIn(record))
      const [{ grant } = {}] = await readOpenings(session.sql, [record])
      if (grant) await retryingLocks(() => session.query(grant))
    })
    // Only now can the role say where it leads. A namesake on another server must not be closed to its own users.
    await checkAdminLeadsHome(sessions, record, identities)
    await sessions.open({ record }, ({ sql }) => retryingLocks(() => closePlace(sql, record)))
  }

  await inParallel(groupBy(records, ownerUrl).values(), concurrencyWithin(directory.deployment.pool), async (group) => {
    const states = await sessions
      .open({ record: group[0] }, (session) => readRoleStates(session, group))
      .catch((error: unknown) => {
        for (const { id } of group) outcomes.set(id, { unsettled: false, error })
        return []
      })
    for (const { record, refusal, isSettled } of states) {
      if (!refusal && isSettled && logsIn(record)) continue
      const error = refusal ?? (dryRun ? undefined : await mend(record).catch((error: unknown) => error))
      outcomes.set(record.id, { unsettled: true, error })
    }
  })
  return outcomes
}

/** How the roles of tenants in the session's database stand, apart from their passwords, which no admin can read. */
export async function readRoleStates(session: AdminSession, records: readonly TenantRecord[]) {
  const roles = await readRoles(
    session,
    records.flatMap((record) => ownRoleOf(record) ?? []),
  )
  const openings = await readOpenings(session.sql, records)
  return records.map((record, index) => {
    const role = roles.get(ownRoleOf(record) ?? '')
    const { join, leave } = regrouping(record, role)
    const { grant, revoke } = openings[index] ?? {}
    const exists = role !== undefined
    const isSettled = exists && join.length + leave.length === 0 && !grant && !revoke
    return { record, refusal: role && refusalOfRole(record, role), isOpen: revoke !== undefined, exists, isSettled }
  })
}

/**
 * Runs `drop`, which drops the place of `record`, and then drops the roles that were made for the tenant and have no
 * other place on that server. The record of an old copy names no role, so the place itself is asked.
 */
export async function droppingRoles(
  sessions: AdminSessions,
  record: TenantRecord,
  others: readonly TenantRecord[],
  drop: () => Promise<unknown>,
): Promise<void> {
  const read = (session: AdminSession) => rolesAtPlaces(session, [record])
  const found = record.isolation === 'row' ? [] : await atPlace(sessions, record, read)
  const names = found?.map(({ name }) => name) ?? []
  await drop()
  if (names.length === 0) return
  const roles = await onServer(sessions, record, others, (session) => readRoles(session, names))
  for (const role of roles.values()) {
    if (role.databases.length === 0) await eraseRole(sessions, record, others, role)
    else if (record.isolation === 'schema' && role.schemas.length === 0) {
      const groups = role.groups.filter((group) => group.startsWith(groupPrefixOf(record)))
      const revokes = groups.map((group) => `revoke ${quoteName(group)} from ${quoteName(role.name)}`)
      await sessions.open({ record }, (session) => session.run(revokes))
    }
  }
}

/** For when all of the tenant's data is erased. It also finds the role that a drop which was cut off has left. */
export async function dropRole({ sessions, log }: Operation, record: TenantRecord, others: readonly TenantRecord[]) {
  const name = ownRoleOf(record)
  if (name === undefined) return
  const role = (await onServer(sessions, record, others, (session) => readRoles(session, [name]))).get(name)
  if (role?.comment !== roleComment(record.id)) return
  if (role.databases.length === 0) return eraseRole(sessions, record, others, role)
  const where = role.databases.map((database) => quote(database)).join(', ')
  log.warn(
    { tenantId: record.id },
    `The role ${quote(name)} was kept, because it has rights in ${where}. If no other deployment uses it, drop it by hand.`,
  )
}

/** A role can make large objects and temporary tables in each database that admits it, and any of them blocks the drop. */
async function eraseRole(sessions: AdminSessions, record: TenantRecord, others: readonly TenantRecord[], role: Role) {
  const name = quoteName(role.name)
  const run = (...statements: string[]) => onServer(sessions, record, others, (session) => session.run(statements))
  try {
    await run(
      `grant ${name} to current_user`,
      `select pg_terminate_backend(pid) from pg_stat_activity where usename = ${quoteText(role.name)}`,
    )
    for (const database of role.touched) {
      const url = withDatabase(ownerUrl(record), database)
      await sessions.open({ record, url }, (session) => retryingRaces(() => session.query(`drop owned by ${name}`)))
    }
    await run(`drop owned by ${name}`, `drop role ${name}`)
  } catch (error) {
    const where = role.touched.map((database) => quote(database)).join(', ') || 'any database'
    const message = `The role ${quote(role.name)} can't be dropped: ${explain(error)}. As a superuser, run DROP OWNED BY ${name} in ${where}, and then DROP ROLE ${name}.`
    throw withCause(new ProvisioningFailed(message), error)
  }
}

/** A session in the tenant's database or, while there is none, in another of its server. */
async function onServer<T>(
  sessions: AdminSessions,
  record: TenantRecord,
  others: readonly TenantRecord[],
  fn: (session: AdminSession) => Promise<T>,
): Promise<T> {
  try {
    await listedCheck(sessions)(record)
    return await sessions.open({ record }, fn)
  } catch (error) {
    if (!isMissingDatabase(error)) throw error
    return besideDatabase(sessions, record, others, (_, session) => fn(session))
  }
}
