import { parseConnectionString } from '../connection-strings/connection-string.js'
import type { TenantRecord } from '../types.js'
import { databasePartsOf } from './database-parts.js'
import { ResourceHolders } from './resource-holders.js'
import { routeKey } from './resources.js'

/** One of the URLs that a tenant is served from. */
export interface TenantUrl {
  readonly record: TenantRecord
  readonly url: string
}

/** The tenants whose URLs have one database name. */
interface NameUsers {
  readonly ids: Set<string>
  /** The route that all of them take, until a second one is seen. */
  route: string | undefined
  /** Made when it is first needed, which for tenants of one route is never. */
  holders?: ResourceHolders
}

export const servedUrls = (record: TenantRecord) => [record.connectionString, ...Object.values(record.databases)]

/** Tenants by the names of their databases, whatever the host or the user: those that may turn out to share one. */
export class DatabaseNameIndex {
  /** A name that a single tenant uses costs only that tenant's id. */
  readonly #byName = new Map<string, string | NameUsers>()

  constructor(private readonly records: ReadonlyMap<string, TenantRecord>) {}

  add(record: TenantRecord): void {
    for (const target of targetsOf(record)) {
      const known = this.#byName.get(target.database) ?? record.id
      if (known === record.id) {
        this.#byName.set(target.database, known)
        continue
      }
      const users = this.#usersOf(known, target.database)
      this.#byName.set(target.database, users)
      users.ids.add(record.id)
      if (users.route !== routeKey(target)) users.route = undefined
      if (users.holders) hold(users.holders, record)
    }
  }

  delete(record: TenantRecord): void {
    for (const { database } of targetsOf(record)) {
      const known = this.#byName.get(database)
      if (typeof known === 'object') {
        known.ids.delete(record.id)
        for (const { part, group } of databasePartsOf(record)) known.holders?.delete(record.id, part, group)
      }
      if (typeof known === 'object' ? known.ids.size === 0 : known === record.id) this.#byName.delete(database)
    }
  }

  names(): Iterable<string> {
    return this.#byName.keys()
  }

  /** Other tenants' URLs to a database called `name`, which must not lead to the database that `route` leads to. */
  *possibleConflicts(record: TenantRecord, route: string, name: string): Generator<TenantUrl> {
    const known = this.#byName.get(name)
    if (known === undefined || known === record.id) return
    const users = this.#usersOf(known, name)
    if (users.route === route) return
    users.holders ??= this.#holdersOf(users)
    for (const { part, group } of databasePartsOf(record)) {
      for (const id of users.holders.clashingWith(part, group)) {
        const other = this.records.get(id)
        if (other === undefined || id === record.id) continue
        for (const url of servedUrls(other)) {
          if (parseConnectionString(url).database === name) yield { record: other, url }
        }
      }
    }
  }

  #usersOf(known: string | NameUsers, name: string): NameUsers {
    if (typeof known === 'object') return known
    const record = this.records.get(known)
    const targets = (record ? targetsOf(record) : []).filter(({ database }) => database === name)
    const [route, second] = new Set(targets.map(routeKey))
    return { ids: new Set([known]), route: second === undefined ? route : undefined }
  }

  #holdersOf({ ids }: NameUsers): ResourceHolders {
    const holders = new ResourceHolders()
    for (const id of ids) {
      const record = this.records.get(id)
      if (record) hold(holders, record)
    }
    return holders
  }
}

/** A record that is being reported as not valid may have no connection string. */
const targetsOf = (record: TenantRecord) => servedUrls(record).filter(Boolean).map(parseConnectionString)

function hold(holders: ResourceHolders, record: TenantRecord): void {
  for (const { part, group } of databasePartsOf(record)) holders.add(record.id, part, group)
}
