import { type Claim, claimsOf, clash, conflicts, databaseKey, HOST } from './claims.js'
import { sameData } from './data.js'
import type { Problem } from './problems.js'
import type { Rules } from './tenant-record.js'
import type { TenantRecord } from './types.js'

/** The id of the one tenant that has a key, or the tenants that have it in common, by their groups. */
type Holders = string | Map<string | undefined, Set<string>>

/** Tenants by id and by host, and what each has claimed. */
export class TenantIndex {
  readonly rules: Rules
  readonly records = new Map<string, TenantRecord>()
  readonly hosts = new Map<string, TenantRecord>()
  readonly #holders = new Map<string, Holders>()
  readonly #catalogKey: string | undefined

  constructor(rules: Rules) {
    this.rules = rules
    this.#catalogKey = rules.catalog && databaseKey(rules.catalog)
  }

  claimsOf(record: TenantRecord): Claim[] {
    return claimsOf(record, this.rules.identify.domains)
  }

  /** The id of a tenant, other than `id`, that stands in the way of `claim`. */
  rivalOf(id: string, { key, group }: Claim): string | undefined {
    const holders = key.startsWith(HOST) ? this.hosts.get(key.slice(HOST.length))?.id : this.#holders.get(key)
    if (holders === undefined || typeof holders === 'string') return holders === id ? undefined : holders
    for (const [theirs, ids] of holders) {
      if (!clash(group, theirs)) continue
      for (const other of ids) if (other !== id) return other
    }
    return undefined
  }

  /** What keeps `record` from being added, or from replacing the record with its id. */
  conflicts(record: TenantRecord, claims = this.claimsOf(record)): Problem[] {
    return conflicts(claims, (claim) => {
      if (claim.key === this.#catalogKey && claim.group === undefined) return 'the catalog'
      const rival = this.rivalOf(record.id, claim)
      return rival && `tenant "${rival}"`
    })
  }

  /** Adds or replaces a record. */
  set(record: TenantRecord, claims = this.claimsOf(record)): void {
    const { id } = record
    this.#release(id)
    this.records.set(id, record)
    for (const host of record.hosts) this.hosts.set(host, record)
    for (const { key, group } of claims) {
      if (key.startsWith(HOST)) continue
      const holders = this.#holders.get(key)
      if (group === undefined && (holders === undefined || holders === id)) {
        this.#holders.set(key, id)
        continue
      }
      const groups = typeof holders === 'string' ? new Map([[undefined, new Set([holders])]]) : (holders ?? new Map())
      this.#holders.set(key, groups.set(group, (groups.get(group) ?? new Set()).add(id)))
    }
  }

  delete(id: string): void {
    this.#release(id)
    this.records.delete(id)
  }

  /** Takes over the record objects of `previous` that did not change, and gives the ids of its other tenants. */
  inherit(previous: TenantIndex): string[] {
    const changed: string[] = []
    for (const [id, before] of previous.records) {
      const after = this.records.get(id)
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
    for (const { key, group } of this.claimsOf(record)) {
      const holders = this.#holders.get(key)
      if (typeof holders === 'object') {
        holders.get(group)?.delete(id)
        if (holders.get(group)?.size === 0) holders.delete(group)
      }
      if (typeof holders === 'object' ? holders.size === 0 : holders === id) this.#holders.delete(key)
    }
  }
}
