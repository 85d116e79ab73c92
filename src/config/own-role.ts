import { createHmac } from 'node:crypto'
import { type Path, type Report, show } from './checks/problems.js'
import { LONGEST_NAME, parseConnectionString, requireConnectionString } from './connection-strings/connection-string.js'
import type { Isolation, TenantRecord } from './types.js'

/* What `roleSecret` means for a record. `operations/places/tenant-role.ts` makes the role itself. */

const SHORTEST_SECRET = 32
const RESERVED_ROLE = /^(?:pg_|public$|none$)/

export type Urls = Pick<TenantRecord, 'connectionString' | 'adminConnectionString' | 'databases' | 'hasOwnRole'>

/** The tenant's own role. A record that an operation has derived to connect as the admin alone has none. */
export function ownRoleOf({ hasOwnRole, connectionString, adminConnectionString }: Urls): string | undefined {
  return hasOwnRole && adminConnectionString !== undefined ? parseConnectionString(connectionString).user : undefined
}

export function checkRoleSecret(secret: string | false | undefined, path: Path, report: Report): void {
  if (typeof secret !== 'string' || secret.trim().length >= SHORTEST_SECRET) return
  report(path, `is too short. It needs ${SHORTEST_SECRET} characters or more, as from: openssl rand -hex 32`)
}

/** `urls`, with the role's password in each that logs in as it. They are unchanged if they can't have such a role. */
export function withOwnRole(urls: Urls, secret: string, isolation: Isolation, report: Report): Urls {
  const { target, password: written } = requireConnectionString(urls.connectionString)
  const role = target.user
  const refuse = (key: string, message: string) => {
    report([key], message)
    return urls
  }
  const optOut = 'give the tenant "roleSecret": false'
  if (isolation === 'row') {
    return refuse('roleSecret', `can't keep "row" tenants apart, as they share tables. Use "schema", or ${optOut}.`)
  }
  if (written !== '') {
    return refuse('connectionString', `has a password, but roleSecret derives one. Take it out, or ${optOut}.`)
  }
  if (urls.adminConnectionString === undefined) {
    return refuse('adminConnectionString', "is missing. With roleSecret, it makes the tenant's role, with CREATEROLE.")
  }
  if (role === parseConnectionString(urls.adminConnectionString).user) {
    return refuse('connectionString', "has the admin's user. With roleSecret, it needs its own, such as app_{id}.")
  }
  if (Buffer.byteLength(role) > LONGEST_NAME || RESERVED_ROLE.test(role)) {
    const rule = `A role's name has at most ${LONGEST_NAME} bytes, and is not "public", "none" or "pg_…".`
    return refuse('connectionString', `has the user ${show(role)}, which Postgres can't make. ${rule}`)
  }

  // Roles in users' servers have this password, so its derivation may never change.
  const password = createHmac('sha256', secret.trim()).update(role).digest('hex')
  const signed = (url: string) => {
    const read = requireConnectionString(url)
    if (read.target.user !== role || read.password !== '') return url
    const at = url.lastIndexOf('@')
    return [url.slice(0, at).replace(/:$/, ''), ':', password, url.slice(at)].join('')
  }
  const further = Object.entries(urls.databases).map(([name, url]) => [name, signed(url)])
  return {
    connectionString: signed(urls.connectionString),
    adminConnectionString: urls.adminConnectionString,
    databases: further.length > 0 ? Object.freeze(Object.fromEntries(further)) : urls.databases,
    hasOwnRole: true,
  }
}
