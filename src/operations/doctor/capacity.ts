import { BASE_CAP } from '../../database/pool/growing-cap.js'
import { serverOf } from '../../postgres/places.js'
import { groupBy } from '../operation.js'
import type { Finding } from './finding.js'
import type { Probe } from './probe.js'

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
