import { type ProblemKind, quote } from '../../errors.js'
import { type Path, type Problem, show } from '../checks/problems.js'
import { type ConnectionTarget, parseConnectionString } from '../connection-strings/connection-string.js'
import { labelUnder } from '../hosts.js'
import { ownRoleOf } from '../own-role.js'
import type { TenantRecord } from '../types.js'
import { databasePartsOf } from './database-parts.js'

/** Something that a tenant takes up: a name, a database or a schema. */
export interface Resource {
  readonly key: string
  /** For a database or a part of one: its key if the URL's user made no difference, as it makes none without a pooler. */
  readonly keyForAnyUser?: string
  /** Tenants may have the same key if they all take it in the same group. With none, it is the tenant's alone. */
  readonly group: string | undefined
  /** The key of the tenant that asks for it. */
  readonly path: Path
  /** The rest of a sentence about that key, given a description of the other party. */
  explain(other: string): string
}

/** Starts the key of a host. That of an id is the id itself. */
export const HOST = 'host\0'

/**
 * URLs with the same route certainly lead to one database, as one role. Whether two routes do is the server's to say:
 * a pooler may pick the server by the user name, and one server may have several host names.
 */
export function routeKey({ server, database, user }: ConnectionTarget): string {
  return ['route', server, database, user].join('\0')
}

export const routeOf = (url: string) => routeKey(parseConnectionString(url))

/** The route of a URL, for a message. */
export function showRoute(url: string): string {
  const { server, database, user } = parseConnectionString(url)
  return quote(`${user}@${server}/${database}`, 400)
}

export function resourcesOf(record: TenantRecord, domains: readonly string[]): Resource[] {
  const { id, hosts, connectionString, adminConnectionString, databases } = record
  const resources = [resource(id, undefined, ['id'], (other) => `is "${id}", whose subdomain is a host of ${other}.`)]
  hosts.forEach((host, i) => {
    const path = ['hosts', i]
    resources.push(resource(HOST + host, undefined, path, (other) => `is "${host}", which is also a host of ${other}.`))
    const label = labelUnder(host, domains)
    if (label === undefined || label === id) return
    resources.push(resource(label, 'hosts', path, (other) => `is "${host}", which is the subdomain of ${other}.`))
  })

  if (connectionString) addData(record, connectionString, ['connectionString'], resources)
  // Two poolers with different names can stand in front of one server, which the admin URLs then give away.
  if (adminConnectionString) addData(record, adminConnectionString, ['adminConnectionString'], resources)
  for (const [name, url] of Object.entries(databases)) addData(record, url, ['databases', name], resources)

  // On any server: a role's password follows from its name.
  const role = ownRoleOf(record)
  if (role === undefined) return resources
  const taken = (other: string) =>
    `has the user ${show(role)}, which is the role of ${other}. With roleSecret, each tenant needs its own, such as app_{id}.`
  resources.push(resource(`role\0${role}`, undefined, ['connectionString'], taken))
  return resources
}

/** One problem for each other party in names, and one in data: a shared database would otherwise be told several times. */
export function conflicts(
  resources: readonly Resource[],
  otherPartyOf: (resource: Resource) => string | undefined,
): Problem[] {
  const problems: Problem[] = []
  let told: Set<string> | undefined
  for (const resource of resources) {
    const other = otherPartyOf(resource)
    if (other === undefined) continue
    const topic = `${other}\0${resource.path[0] === 'hosts' || resource.path[0] === 'id' ? resource.path : 'data'}`
    told ??= new Set()
    if (!told.has(topic))
      problems.push({ path: resource.path, kind: kindOf(resource), message: resource.explain(other) })
    told.add(topic)
  }
  return problems
}

function kindOf({ path: [key] }: Resource): ProblemKind {
  if (key === 'id') return 'id-taken'
  return key === 'hosts' ? 'host-taken' : 'other'
}

function resource(key: string, group: Resource['group'], path: Path, explain: Resource['explain']): Resource {
  return { key, group, path, explain }
}

function addData(record: TenantRecord, url: string, path: Path, resources: Resource[]): void {
  const target = parseConnectionString(url)
  const route = routeKey(target)
  for (const { part, group, at, describe } of databasePartsOf(record)) {
    resources.push({
      key: route + part,
      keyForAnyUser: `database\0${target.server}\0${target.database}${part}`,
      group,
      path: at ?? path,
      explain: (other) => describe(`the database ${show(target.database)} on ${target.server}`, other),
    })
  }
}
