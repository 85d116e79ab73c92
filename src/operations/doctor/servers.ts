import { showRoute } from '../../config/conflicts/resources.js'
import { tlsWeakness } from '../../config/connection-strings/tls.js'
import { BASE_CAP } from '../../database/pool/growing-cap.js'
import { type DatabaseIdentity, identify } from '../../postgres/database-identity.js'
import { serverOf } from '../../postgres/places.js'
import { groupBy } from '../operation.js'
import { findSharedData, SHARED_DATA_FIX } from '../places/locate.js'
import type { Operation } from '../types.js'
import type { Finding } from './finding.js'
import type { Probe, Use } from './probe.js'

/** The tenants file can compare only names. Here the servers say which of them are one database. */
export function checkSharing(probes: readonly Probe[], identities: ReadonlyMap<string, DatabaseIdentity>): Finding[] {
  const served = probes.flatMap(({ uses }) => uses.filter(({ key }) => key !== 'adminConnectionString'))
  return findSharedData(served, identities).map((shared) => ({
    severity: 'error',
    check: 'shared-database',
    ...shared,
    fix: SHARED_DATA_FIX,
  }))
}

/** A tenant that has the catalog's database for its own can read and change every tenant's record. */
export async function checkCatalog({ sessions, directory }: Operation, probes: readonly Probe[]): Promise<Finding[]> {
  const catalog = directory.neighbours().catalog
  const suspects = probes.flatMap(({ uses, reached }) =>
    uses
      .filter(
        ({ record, key }) =>
          reached?.holdsCatalog && record.isolation === 'database' && key !== 'adminConnectionString',
      )
      .map((use) => ({ ...use, database: reached?.database })),
  )
  if (catalog === undefined || suspects[0] === undefined) return []
  const found = await identify(sessions, { record: suspects[0].record, url: catalog }).catch(() => undefined)
  return suspects
    .filter(({ database }) => found === undefined || database === found.database)
    .map(({ record, url }) => ({
      severity: 'error',
      check: 'shared-database',
      tenants: [record.id],
      problem: `${showRoute(url)} holds the catalog, so the tenant would share data with it.`,
      fix: 'Move the tenant, or the catalog, to a database of its own. Until then, its statements are refused.',
    }))
}

/** It needs no connection, so it covers the servers that can't be reached too. */
export function checkTls(uses: readonly Use[], catalog: string | undefined): Finding[] {
  const urls = uses.map(({ record, url }) => ({ url, tenants: [record.id] }))
  if (catalog !== undefined) urls.push({ url: catalog, tenants: [] })
  return urls.flatMap(({ url, tenants }): Finding | [] => {
    const weakness = tlsWeakness(url)
    return weakness ? { severity: 'warning', check: 'connection', tenants, ...weakness } : []
  })
}

type Trouble = Pick<Finding, 'problem' | 'fix'>

/** The cap holds for each host name and each process, and the server has one limit for them all. */
export function checkCapacity(probes: readonly Probe[], cap: number | undefined, processes: number): Finding[] {
  const servers = groupBy(probes, ({ reached }) => reached?.server ?? '')
  return [...servers.values()].flatMap((group): Finding | [] => {
    const { reached } = group[0]
    if (!reached) return []
    const names = [...new Set(group.map(({ uses }) => serverOf(uses[0].url)))]
    const server = `The server at ${names.join(' and ')}`
    const who = processes === 1 ? 'one process' : `${processes} processes`
    const caps = names.length * processes
    const most = (cap ?? BASE_CAP) * caps
    const trouble =
      most > reached.slots
        ? {
            problem: `${server} takes ${reached.slots} connections (max_connections, less those reserved), but ${who} may open ${most}${cap ? '' : ' however full it is'}.`,
            fix: `Set pool.maxConnections to ${Math.max(1, Math.floor(reached.slots / caps))} or less, or raise max_connections. Behind a pooler, its own pool size counts instead.`,
          }
        : cap === undefined && tooSmallToGrow(group, server, who, processes)
    return trouble ? { severity: 'warning', check: 'capacity', tenants: [], ...trouble } : []
  })
}

/** Whether the default cap can reach one connection for each database that tenants are served from. */
function tooSmallToGrow(group: readonly Probe[], server: string, who: string, processes: number): Trouble | undefined {
  const served = group.filter(({ uses }) => uses.some(({ key }) => key !== 'adminConnectionString'))
  const reached = served[0]?.reached
  if (!reached || served.length <= BASE_CAP) return undefined
  const slow = 'When more databases are busy than the cap allows, requests wait for connections to be replaced.'
  if (served.some((probe) => !probe.reached?.isDirect)) {
    return {
      problem: `${server} has ${served.length} databases in use and is reached through a pooler, so the default cap stays at ${BASE_CAP}. ${slow}`,
      fix: "Set pool.maxConnections above the number of databases that are busy at once, within the pooler's own limit on clients.",
    }
  }
  const { slots, maxConnections } = reached
  const needed = served.length * processes
  const spare = slots - Math.ceil(maxConnections / 5)
  if (needed <= spare) return undefined
  return {
    problem: `${server} can spare ${spare} connections, but ${who} would need ${needed} to keep one open to each of its ${served.length} databases in use. ${slow}`,
    fix: `Raise max_connections to ${Math.ceil(((needed + maxConnections - slots) * 5) / 4)} or more, or move tenants to another server. If only some of these tenants are busy at once, set pool.maxConnections to a number above theirs.`,
  }
}
