import type { Rules } from '../checks/check-tenant.js'
import type { Problem } from '../checks/problems.js'
import { sameData } from '../data.js'
import type { TenantRecord } from '../types.js'
import { DatabaseNameIndex } from './database-names.js'
import { CENTRAL_DATABASE } from './database-parts.js'
import { ResourceHolders } from './resource-holders.js'
import { conflicts, HOST, type Resource, resourcesOf, routeKey } from './resources.js'

/** Everyone with whom a tenant might share a database. */
export interface Neighbours {
  readonly index: TenantIndex
  /** The catalog's connection string. */
  readonly catalog: string | undefined
  /** The record of the central database that is in use. */
  readonly central?: TenantRecord | undefined
}

/** A change to a few of an index's tenants. */
export interface IndexPatch {
  /** The ids of the tenants that are removed or replaced. */
  readonly leaving: ReadonlySet<string>
  readonly arriving: readonly TenantRecord[]
  /** The ids of all the tenants afterwards, in their order. */
  readonly order: readonly string[]
}

const NOBODY: ReadonlySet<string> = new Set()

/** Tenants by id and by host, and the resources that each holds. */
export class TenantIndex {
  readonly rules: Rules
  readonly records = new Map<string, TenantRecord>()
  readonly hosts = new Map<string, TenantRecord>()
  readonly byDatabaseName = new DatabaseNameIndex(this.records)
  readonly #holders = new ResourceHolders()
  readonly #catalogKey: string | undefined
  readonly #centralKeys: readonly string[]

  constructor(rules: Rules) {
    this.rules = rules
    this.#catalogKey = rules.catalog && routeKey(rules.catalog)
    this.#centralKeys = rules.central.map(routeKey)
  }

  resourcesOf(record: TenantRecord): Resource[] {
    return resourcesOf(record, this.rules.identify.domains)
  }

  /** The id of a tenant, other than `id` and those `leaving`, that stands in the way of `resource`. */
  conflictingTenant(id: string, { key, group }: Resource, leaving = NOBODY): string | undefined {
    if (key.startsWith(HOST)) {
      const holder = this.hosts.get(key.slice(HOST.length))?.id
      return holder === undefined || holder === id || leaving.has(holder) ? undefined : holder
    }
    for (const other of this.#holders.clashingWith(key, group)) if (other !== id && !leaving.has(other)) return other
    return undefined
  }

  /** What keeps `record` from being added, or from replacing the record with its id. */
  conflicts(record: TenantRecord, resources = this.resourcesOf(record)): Problem[] {
    return conflicts(resources, (resource) => {
      if (this.#centralKeys.includes(resource.key)) return CENTRAL_DATABASE
      if (resource.key === this.#catalogKey && resource.group === undefined) return 'the catalog'
      const other = this.conflictingTenant(record.id, resource)
      return other && `tenant "${other}"`
    })
  }

  /** Adds or replaces a record. */
  set(record: TenantRecord, resources = this.resourcesOf(record)): void {
    const { id } = record
    this.#release(id)
    this.records.set(id, record)
    for (const host of record.hosts) this.hosts.set(host, record)
    for (const { key, group } of resources) if (!key.startsWith(HOST)) this.#holders.add(id, key, group)
    this.byDatabaseName.add(record)
  }

  delete(id: string): void {
    this.#release(id)
    this.records.delete(id)
  }

  /** Whether the tenants would be free of conflicts after `patch`. It changes nothing. */
  admits({ leaving, arriving }: IndexPatch): boolean {
    const arrived = new TenantIndex(this.rules)
    return arriving.every((record) => {
      const { id } = record
      const resources = this.resourcesOf(record)
      const isRepeated = arrived.records.has(id) || (this.records.has(id) && !leaving.has(id))
      if (isRepeated || arrived.conflicts(record, resources).length > 0) return false
      arrived.set(record, resources)
      return resources.every((resource) => this.conflictingTenant(id, resource, leaving) === undefined)
    })
  }

  /** Applies a patch that `admits` has accepted, and gives the ids of the tenants that changed or left. */
  patch({ leaving, arriving, order }: IndexPatch): string[] {
    const before = new Map([...leaving].map((id) => [id, this.records.get(id)]))
    // All resources are released first, so that two tenants can trade a host.
    for (const id of leaving) this.delete(id)
    for (const record of arriving) {
      const earlier = before.get(record.id)
      this.set(earlier && sameData(earlier, record) ? earlier : record)
    }
    const ordered = order.map((id) => this.records.get(id))
    this.records.clear()
    for (const record of ordered) if (record) this.records.set(record.id, record)
    return [...leaving].filter((id) => this.records.get(id) !== before.get(id))
  }

  /** Takes over the record objects of `previous` that did not change, and gives the ids of its other tenants. */
  inherit(previous: TenantIndex): string[] {
    const changed: string[] = []
    for (const [id, before] of previous.records) {
      const after = this.records.get(id)
      if (after === before) continue
      if (after === undefined || !sameData(before, after)) {
        changed.push(id)
        continue
      }
      this.records.set(id, before)
      for (const host of before.hosts) this.hosts.set(host, before)
    }
    return changed
  }

  #release(id: string): void {
    const record = this.records.get(id)
    if (record === undefined) return
    for (const host of record.hosts) this.hosts.delete(host)
    for (const { key, group } of this.resourcesOf(record)) this.#holders.delete(id, key, group)
    this.byDatabaseName.delete(record)
  }
}
