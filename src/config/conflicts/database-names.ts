import { parseConnectionString } from '../connection-strings/connection-string.js'
import type { TenantRecord } from '../types.js'
import { needsOf } from './database-parts.js'
import { ClaimHolders } from './resource-holders.js'
import { routeKey } from './resources.js'

/** One of the URLs that a tenant is served from. */
export interface TenantUrl {
  readonly record: TenantRecord
  readonly url: string
}

/** The tenants whose URLs have one database name. */
interface Family {
  readonly ids: Set<string>
  /** The route that all of them take, until a second one is seen. */
  route: string | undefined
  /** Made when it is first needed, which for tenants of one route is never. */
  holders?: ClaimHolders
}

export const servedUrls = (record: TenantRecord) => [record.connectionString, ...Object.values(record.databases)]

/** Tenants by the names of their databases, whatever the host or the user: those that may turn out to share one. */
export class Namesakes {
  /** A name that a single tenant uses costs only that tenant's id. */
  readonly #byName = new Map<string, string | Family>()

  constructor(private readonly records: ReadonlyMap<string, TenantRecord>) {}

  add(record: TenantRecord): void {
    for (const target of targetsOf(record)) {
      const known = this.#byName.get(target.database) ?? record.id
      if (known === record.id) {
        this.#byName.set(target.database, known)
        continue
      }
      const family = this.#familyOf(known, target.database)
      this.#byName.set(target.database, family)
      family.ids.add(record.id)
      if (family.route !== routeKey(target)) family.route = undefined
      if (family.holders) hold(family.holders, record)
    }
  }

  delete(record: TenantRecord): void {
    for (const { database } of targetsOf(record)) {
      const known = this.#byName.get(database)
      if (typeof known === 'object') {
        known.ids.delete(record.id)
        for (const { part, group } of needsOf(record)) known.holders?.delete(record.id, part, group)
      }
      if (typeof known === 'object' ? known.ids.size === 0 : known === record.id) this.#byName.delete(database)
    }
  }

  names(): Iterable<string> {
    return this.#byName.keys()
  }

  /** Other tenants' URLs to a database called `name`, which must not lead to the database that `route` leads to. */
  *rivalsOf(record: TenantRecord, route: string, name: string): Generator<TenantUrl> {
    const known = this.#byName.get(name)
    if (known === undefined || known === record.id) return
    const family = this.#familyOf(known, name)
    if (family.route === route) return
    family.holders ??= this.#holdersOf(family)
    for (const { part, group } of needsOf(record)) {
      for (const id of family.holders.clashingWith(part, group)) {
        const rival = this.records.get(id)
        if (rival === undefined || id === record.id) continue
        for (const url of servedUrls(rival)) {
          if (parseConnectionString(url).database === name) yield { record: rival, url }
        }
      }
    }
  }

  #familyOf(known: string | Family, name: string): Family {
    if (typeof known === 'object') return known
    const record = this.records.get(known)
    const targets = (record ? targetsOf(record) : []).filter(({ database }) => database === name)
    const [route, second] = new Set(targets.map(routeKey))
    return { ids: new Set([known]), route: second === undefined ? route : undefined }
  }

  #holdersOf({ ids }: Family): ClaimHolders {
    const holders = new ClaimHolders()
    for (const id of ids) {
      const record = this.records.get(id)
      if (record) hold(holders, record)
    }
    return holders
  }
}

/** A record that is being reported as not valid may have no connection string. */
const targetsOf = (record: TenantRecord) => servedUrls(record).filter(Boolean).map(parseConnectionString)

function hold(holders: ClaimHolders, record: TenantRecord): void {
  for (const { part, group } of needsOf(record)) holders.add(record.id, part, group)
}
