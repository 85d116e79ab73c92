import { parseConnectionString } from '../../config/connection-string.js'
import { quote } from '../../errors.js'
import { clash } from '../identity.js'
import { databaseOf, groupBy } from '../targets.js'
import { type Finding, idsOf } from './finding.js'
import type { Probe } from './probe.js'

const serverOf = ({ uses }: Probe) => parseConnectionString(uses[0].url).server

/** The cap holds for each host name and each process, and the server has one limit for them all. */
export function checkCapacity(probes: readonly Probe[], cap: number, processes: number): Finding[] {
  const servers = groupBy(probes, ({ reached }) => reached?.server ?? '')
  return [...servers.values()].flatMap((group): Finding | [] => {
    const slots = group[0].reached?.slots
    const names = [...new Set(group.map(serverOf))]
    const caps = names.length * processes
    if (slots === undefined || cap * caps <= slots) return []
    return {
      severity: 'warning',
      check: 'capacity',
      tenants: [],
      problem: `The server at ${names.join(' and ')} takes ${slots} connections (max_connections, less those reserved), but ${processes === 1 ? 'one process' : `${processes} processes`} may open ${cap * caps}.`,
      fix: `Set pool.maxConnections to ${Math.max(1, Math.floor(slots / caps))} or less, or raise max_connections. Behind a pooler, its own pool size counts instead.`,
    }
  })
}

/** The tenants file can compare only names. Here the servers say which of them are one database. */
export function checkSharing(probes: readonly Probe[]): Finding[] {
  const homes = probes.flatMap(({ uses, reached }) =>
    reached ? uses.filter(({ key }) => key === 'connectionString').map(({ record }) => ({ record, reached })) : [],
  )
  const findings: Finding[] = []
  for (const group of groupBy(homes, ({ reached }) => reached.database).values()) {
    const byName = [...groupBy(group, ({ record }) => databaseOf(record))]
    for (const [index, [name, here]] of byName.entries()) {
      for (const [otherName, there] of byName.slice(index + 1)) {
        const clashing = (ones: typeof here, others: typeof here) =>
          ones.map(({ record }) => record).filter((one) => others.some(({ record }) => clash(one, record)))
        const tenants = idsOf([...clashing(here, there), ...clashing(there, here)])
        if (tenants.length === 0) continue
        findings.push({
          severity: 'error',
          check: 'shared-database',
          tenants,
          problem: `${quote(name, 330)} and ${quote(otherName, 330)} are one database, so these tenants share their data.`,
          fix: 'Suspend them, give each a database or schema of its own, and use one host name for each server.',
        })
      }
    }
  }
  return findings
}
