import { inParallel } from '../../../async.js'
import { wouldShareData } from '../../../config/conflicts/database-parts.js'
import { parseConnectionString } from '../../../config/connection-strings/connection-string.js'
import type { TenantRecord } from '../../../config/types.js'
import { readIdentity } from '../../../postgres/database-identity.js'
import { LEFTOVER_FLAG } from '../../../postgres/markers.js'
import { ownerUrl, withDatabase } from '../../../postgres/places.js'
import { isMissingDatabase } from '../../../postgres/sqlstates.js'
import { quoteText } from '../../../sql/quoting.js'
import { readMigrationFiles } from '../../migrations/migration-files.js'
import { concurrencyWithin, groupBy } from '../../operation.js'
import type { Operation } from '../../types.js'
import { ownApplication } from '../fence/application.js'
import { type Address, addressOf, leadsTo, type Mark, readMarks } from '../fence/mark.js'

/** A mark, and a record that leads to the data which it describes. */
export interface MarkedCopy {
  record: TenantRecord
  mark: Mark
}

export interface Leftovers {
  /** Data that no tenant uses. */
  unused: MarkedCopy[]
  /** Such data that is another application's. */
  foreign: MarkedCopy[]
  /** The marks at places where tenants live, with those tenants' records. */
  used: MarkedCopy[]
  /** Old copies that tenants' marks tell of, on servers that no connection string here leads to. */
  unreached: { id: string; address: Address }[]
}

interface Visit {
  /** The record whose connection strings were used. */
  via: TenantRecord
  database: string
  marks: Mark[]
  flagged: string[]
}

/**
 * Looks in the databases of `records`, and in those on the same servers that are flagged or that a move left. Only what
 * has this application's mark counts. `ways` lead to further databases to look in.
 */
export async function findLeftovers(
  { sessions, directory }: Operation,
  records: readonly TenantRecord[],
  ways: readonly TenantRecord[] = [],
): Promise<Leftovers> {
  const visits = new Map<string, Visit | 'missing' | 'failed'>()
  const visitAll = (vias: readonly TenantRecord[]) => {
    const fresh = [...groupBy(vias, ownerUrl)].filter(([url]) => !visits.has(url))
    return inParallel(fresh, concurrencyWithin(directory.deployment.pool), async ([url, [via]]) => {
      const visit = sessions.open({ record: via }, async (session) => {
        const flagged = await session.query<{ name: string }>(`
          select datname::text as name from pg_database
          where pg_has_role(datdba, 'usage') and strpos(shobj_description(oid, 'pg_database'), ${quoteText(LEFTOVER_FLAG)}) > 0`)
        const marks = await readMarks(session, `pg_has_role(c.relowner, 'usage')`)
        const { database } = await readIdentity(session.select)
        return { via, database, marks, flagged: flagged.map(({ name }) => name) }
      })
      visits.set(url, await visit.catch((error: unknown) => (isMissingDatabase(error) ? 'missing' : 'failed')))
    })
  }
  const visited = () => [...visits.values()].filter((visit) => typeof visit === 'object')
  await visitAll([...records, ...ways])

  const homes = groupBy(records, (record) => {
    const visit = visits.get(ownerUrl(record))
    return typeof visit === 'object' ? visit.database : ''
  })
  const sorted = () => {
    const found = [...groupBy(visited(), ({ database }) => database).values()].flatMap((alike) => {
      const marks = alike.flatMap(({ via, marks }) => marks.map((mark) => ({ record: recordAt(via, mark), mark })))
      const distinct = groupBy(marks, ({ mark }) => JSON.stringify(mark))
      return [...distinct.values()].map(([copy]) => {
        const user = homes.get(alike[0].database)?.find((record) => wouldShareData(record, copy.record))
        return { ...copy, user }
      })
    })
    const used = found.flatMap(({ mark, user }) => (user?.id === mark.id ? { record: user, mark } : []))
    return { used, free: found.filter(({ user }) => user === undefined) }
  }

  const left = sorted().used.flatMap(({ record, mark }) =>
    (mark.left ?? []).map((address) => ({ id: record.id, address })),
  )
  const logins = [...groupBy(visited(), ({ via }) => loginOf(addressOf(via))).values()].map(([visit]) => visit)
  const wayTo = (address: Address) => {
    const via = [...logins.map((visit) => visit.via), ...ways].find(
      (each) => loginOf(addressOf(each)) === loginOf(address),
    )
    return via && inDatabase(via, address.database)
  }
  await visitAll([
    ...logins.flatMap(({ via, flagged }) => flagged.map((name) => inDatabase(via, name))),
    ...left.flatMap(({ address }) => wayTo(address) ?? []),
  ])

  const { used, free } = sorted()
  const wasLeft = ({ record, mark }: MarkedCopy) =>
    left.some(({ id, address }) => id === record.id && leadsTo(address, record, mark))
  // Any other "leaving" or "home" may be that of a tenant which this deployment does not know.
  const idle = free.filter(
    (copy) => !copy.mark.isDropped && copy.mark.state !== 'home' && (copy.mark.state !== 'leaving' || wasLeft(copy)),
  )
  // A folder that can't be read has its own finding.
  const files = await readMigrationFiles(directory.deployment.migrations).catch(() => [])
  const isOwn = ownApplication(directory, files, await directory.list())
  const unused = idle.filter((copy) => wasLeft(copy) || isOwn(copy.mark.application))
  const unreached = left.filter(({ id, address }) => {
    const way = wayTo(address)
    const isFound = unused.some(({ record, mark }) => record.id === id && leadsTo(address, record, mark))
    return !isFound && (way === undefined || visits.get(ownerUrl(way)) === 'failed')
  })
  return { unused, foreign: idle.filter((copy) => !unused.includes(copy)), used, unreached }
}

const loginOf = ({ server, user }: Address) => `${server} ${user}`

export function inDatabase(via: TenantRecord, database: string): TenantRecord {
  const url = ownerUrl(via)
  const connectionString = parseConnectionString(url).database === database ? url : withDatabase(url, database)
  return { ...via, connectionString, adminConnectionString: undefined }
}

type MarkedPlace = Pick<Mark, 'id' | 'isolation' | 'schemaName' | 'tenantColumn' | 'tenantValue'> &
  Pick<Mark, 'sharedSchemas' | 'sharedTables'>

export function recordAt(via: TenantRecord, marked: MarkedPlace): TenantRecord {
  const { id, isolation, schemaName, tenantColumn, tenantValue, sharedSchemas = [] } = marked
  const sharedTables = marked.sharedTables ?? (isolation === 'row' ? via.sharedTables : [])
  const place = { isolation, schemaName, tenantColumn, tenantValue, sharedSchemas, sharedTables, databases: {} }
  return { ...via, id, name: id, connectionString: ownerUrl(via), adminConnectionString: undefined, ...place }
}
