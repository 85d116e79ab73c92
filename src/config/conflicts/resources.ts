import { type ProblemKind, quote } from '../../errors.js'
import { type Path, type Problem, show } from '../checks/problems.js'
import { type ConnectionTarget, parseConnectionString } from '../connection-strings/connection-string.js'
import { labelUnder } from '../hosts.js'
import type { TenantRecord } from '../types.js'
import { needsOf } from './database-parts.js'

/** Something that a tenant needs: a name, a database or a schema. */
export interface Claim {
  readonly key: string
  /** For a claim on data: its key if the URL's user made no difference, as it makes none without a pooler. */
  readonly keyForAnyUser?: string
  /** Tenants may have the same key if they all claim it in the same group. With none, it is the tenant's alone. */
  readonly group: string | undefined
  /** The key of the tenant that makes the claim. */
  readonly path: Path
  /** The rest of a sentence about that key, given a description of the other party. */
  explain(rival: string): string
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

export function claimsOf(record: TenantRecord, domains: readonly string[]): Claim[] {
  const { id, hosts, connectionString, adminConnectionString, databases } = record
  const claims = [claim(id, undefined, ['id'], (rival) => `is "${id}", whose subdomain is a host of ${rival}.`)]
  hosts.forEach((host, i) => {
    const path = ['hosts', i]
    claims.push(claim(HOST + host, undefined, path, (rival) => `is "${host}", which is also a host of ${rival}.`))
    const label = labelUnder(host, domains)
    if (label === undefined || label === id) return
    claims.push(claim(label, 'hosts', path, (rival) => `is "${host}", which is the subdomain of ${rival}.`))
  })

  if (connectionString) claimData(record, connectionString, ['connectionString'], claims)
  // Two poolers with different names can stand in front of one server, which the admin URLs then give away.
  if (adminConnectionString) claimData(record, adminConnectionString, ['adminConnectionString'], claims)
  for (const [name, url] of Object.entries(databases)) claimData(record, url, ['databases', name], claims)
  return claims
}

/** One problem for each rival in names, and one in data: a shared database would otherwise be told several times. */
export function conflicts(claims: readonly Claim[], rivalOf: (claim: Claim) => string | undefined): Problem[] {
  const problems: Problem[] = []
  let told: Set<string> | undefined
  for (const claim of claims) {
    const rival = rivalOf(claim)
    if (rival === undefined) continue
    const topic = `${rival}\0${claim.path[0] === 'hosts' || claim.path[0] === 'id' ? claim.path : 'data'}`
    told ??= new Set()
    if (!told.has(topic)) problems.push({ path: claim.path, kind: kindOf(claim), message: claim.explain(rival) })
    told.add(topic)
  }
  return problems
}

function kindOf({ path: [key] }: Claim): ProblemKind {
  if (key === 'id') return 'id-taken'
  return key === 'hosts' ? 'host-taken' : 'other'
}

function claim(key: string, group: Claim['group'], path: Path, explain: Claim['explain']): Claim {
  return { key, group, path, explain }
}

function claimData(record: TenantRecord, url: string, path: Path, claims: Claim[]): void {
  const target = parseConnectionString(url)
  const route = routeKey(target)
  for (const { part, group, at, describe } of needsOf(record)) {
    claims.push({
      key: route + part,
      keyForAnyUser: `database\0${target.server}\0${target.database}${part}`,
      group,
      path: at ?? path,
      explain: (rival) => describe(`the database ${show(target.database)} on ${target.server}`, rival),
    })
  }
}
