import { isDeepStrictEqual } from 'node:util'
import { checkTenant, type Rules } from '../config/checks/check-tenant.js'
import { countOf, invalid, type Problem } from '../config/checks/problems.js'
import { LITERAL_KEYS } from '../config/checks/variables.js'
import { TenantIndex } from '../config/conflicts/tenant-index.js'
import { isData, sameData } from '../config/data.js'
import { isDeploymentHost, labelUnder } from '../config/hosts.js'
import type { Pausable } from '../config/pausable.js'
import type { TenantRecord } from '../config/types.js'
import { TenantUnavailable, withCause } from '../errors.js'
import type { Logger } from '../log.js'
import type { ChangeListener } from './directory.js'
import type { InvalidTenant, Lookup } from './source.js'

/** A tenant as a store holds it. Of two new rows that conflict, the one with the lower rank is served. */
export interface Row {
  /** Kept as text, which takes a third of the memory. It may leave out the id. */
  readonly json: string
  readonly rank: number
  /** What the store gave that JSON can't hold. */
  readonly problems?: readonly Problem[]
}

interface RefusedRecord {
  readonly problems: readonly Problem[]
  /** As far as it could be read. */
  readonly record: TenantRecord | undefined
}

/**
 * The checked copy of a store whose rows change one by one. A row that is refused takes no other down: its tenant
 * keeps its last good record, or with none is unavailable.
 */
export class StoredTenants {
  index: TenantIndex
  readonly rows = new Map<string, Row>()
  #refused = new Map<string, RefusedRecord>()
  /** Left unknown, these hosts would fall to another source or to the default tenant. */
  #refusedHosts = new Map<string, string>()
  /** The variables as they were when all the rows were last checked. */
  #variables = { ...process.env }

  constructor(
    rules: Rules,
    private readonly announce: ChangeListener,
    protected readonly log: Logger,
  ) {
    this.index = new TenantIndex(rules)
  }

  byId(id: string): Lookup {
    return this.index.records.get(id) ?? this.#unavailable(id)
  }

  idOf(host: string): string | undefined {
    return this.index.hosts.get(host)?.id ?? this.#refusedOwner(host)
  }

  byHost(host: string): Lookup {
    return this.index.hosts.get(host) ?? this.#unavailable(this.#refusedOwner(host))
  }

  /** The tenant as it is written in the store. */
  stored(id: string): unknown {
    const row = this.rows.get(id)
    const input: unknown = row && JSON.parse(row.json)
    return isData(input) ? { id, ...input } : input
  }

  /** The rows that are not served, each with what is wrong with it. */
  invalid(): InvalidTenant[] {
    const unserved = [...this.#refused].filter(([id]) => !this.index.records.has(id))
    return unserved.map(([id, { problems }]) => ({ tenant: id, error: errorOf(id, problems) }))
  }

  /** The tenants whose records keep that of `id` out. */
  blockersOf(id: string): string[] {
    const record = this.#refused.get(id)?.record
    return record
      ? [...new Set(this.index.resourcesOf(record).flatMap((claim) => this.index.conflictingTenant(id, claim) ?? []))]
      : []
  }

  /** Takes rows that may have changed, and `undefined` for each that is gone. */
  apply(changes: Iterable<readonly [string, Row | undefined]>): void {
    const before = new Map<string, TenantRecord | undefined>()
    for (const [id, row] of changes) {
      const old = this.rows.get(id)
      const isSame = row?.json === old?.json && sameData(row?.problems, old?.problems)
      if (row) this.rows.set(id, row)
      else this.rows.delete(id)
      if (isSame) continue
      before.set(id, this.index.records.get(id))
      if (!row) this.index.delete(id)
    }
    if (before.size === 0) return
    // What stood in the way of a refused row may be gone now.
    for (const id of this.#refused.keys()) if (!before.has(id)) before.set(id, this.index.records.get(id))

    this.#setRefused(this.#admit(this.index, before.keys()))
    for (const [id, record] of before) {
      if (record && record !== this.index.records.get(id)) this.announce(id, this.index.records.get(id))
    }
  }

  /** Throws if `rules` would refuse a row that is sound now. Otherwise gives the function to swap them in at once. */
  *prepare({ rules }: { rules: Rules }): Pausable<() => void> {
    const variables = { ...process.env }
    if (isDeepStrictEqual([rules, variables], [this.index.rules, this.#variables])) return () => {}
    const index = new TenantIndex(rules)
    yield* this.#admitSoundRows(index)
    for (const id of this.#refused.keys()) {
      const lastGood = this.index.records.get(id)
      if (!lastGood) continue
      // A record that is being served comes first. Its rival is checked again below, and so is named.
      for (const claim of index.resourcesOf(lastGood)) {
        const rival = index.conflictingTenant(id, claim)
        if (rival !== undefined && !this.#refused.has(rival)) index.delete(rival)
      }
      if (index.conflicts(lastGood).length === 0) index.set(lastGood)
    }
    const rest = [...this.rows.keys()].filter((id) => !this.#refused.has(id) && !index.records.has(id))
    const problems = [...this.#admit(index, rest)].flatMap(([id, { problems }]) =>
      problems.map(({ path, message }) => ({ path: ['tenants', id, ...path], message })),
    )
    if (problems.length > 0) throw invalid(`Under this config, the stored tenants have ${countOf(problems)}`, problems)

    return () => {
      this.#setRefused(this.#admit(index, this.#refused.keys()))
      const changed = index.inherit(this.index)
      this.index = index
      this.#variables = variables
      for (const id of changed) this.announce(id, index.records.get(id))
    }
  }

  /** Rows may change at each pause. Those that did, and those that `index` refuses, are left out of it. */
  *#admitSoundRows(index: TenantIndex): Pausable<void> {
    const admitted = new Map<string, string>()
    for (const [id, { json }] of this.rows) {
      if (!this.#refused.has(id) && this.#admit(index, [id]).size === 0) admitted.set(id, json)
      yield
    }
    for (const [id, json] of admitted) if (this.rows.get(id)?.json !== json || this.#refused.has(id)) index.delete(id)
  }

  /** Puts the rows into `index` together, so that two tenants can trade a host, and gives those that it refused. */
  #admit(index: TenantIndex, ids: Iterable<string>): Map<string, RefusedRecord> {
    const refused = new Map<string, RefusedRecord>()
    let candidates: { record: TenantRecord; current: TenantRecord | undefined; rank: number }[] = []
    for (const id of ids) {
      const row = this.rows.get(id)
      if (row === undefined) continue
      const { record, problems } = checkTenant(this.stored(id), index.rules, LITERAL_KEYS)
      if (row.problems) problems.push(...row.problems)
      if (record && record.id !== id) problems.push({ path: ['id'], message: `is "${record.id}", not "${id}".` })
      const current = index.records.get(id)
      if (record === undefined || problems.length > 0) refused.set(id, { problems, record })
      else if (!sameData(record, current)) candidates.push({ record, current, rank: row.rank })
    }
    candidates.sort((a, b) => a.rank - b.rank)

    for (;;) {
      for (const { record } of candidates) index.delete(record.id)
      const admitted = candidates.filter(({ record }) => {
        const claims = index.resourcesOf(record)
        const problems = index.conflicts(record, claims)
        if (problems.length === 0) index.set(record, claims)
        else refused.set(record.id, { problems, record })
        return problems.length === 0
      })
      if (!candidates.some(({ record, current }) => current && refused.has(record.id))) return refused
      // A refused tenant keeps its last good record, and with it claims that the others were not checked against.
      for (const { record } of admitted) index.delete(record.id)
      for (const { current } of candidates) if (current) index.set(current)
      candidates = admitted
    }
  }

  #setRefused(refused: Map<string, RefusedRecord>): void {
    for (const [id, { problems }] of refused) {
      if (sameData(problems, this.#refused.get(id)?.problems)) continue
      const outcome = this.index.records.has(id) ? 'its last good record stays in use' : 'it is not served'
      this.log.error({ tenantId: id, err: errorOf(id, problems) }, `A stored tenant is not valid, and ${outcome}`)
    }
    this.#refused = refused
    this.#refusedHosts = new Map(
      [...refused].flatMap(([id, { record }]) => record?.hosts.map((host) => [host, id] as const) ?? []),
    )
  }

  /** A refused row does not get to block a host through which other tenants are reached. */
  #refusedOwner(host: string): string | undefined {
    const id = this.#refusedHosts.get(host)
    if (id === undefined) return undefined
    const { identify } = this.index.rules
    return isDeploymentHost(host, identify) || this.rows.has(labelUnder(host, identify.domains) ?? '') ? undefined : id
  }

  #unavailable(id: string | undefined): Promise<never> | undefined {
    const refusal = id === undefined ? undefined : this.#refused.get(id)
    if (id === undefined || refusal === undefined) return undefined
    return Promise.reject(
      withCause(new TenantUnavailable(`Tenant "${id}" is unavailable.`), errorOf(id, refusal.problems)),
    )
  }
}

function errorOf(id: string, problems: readonly Problem[]): Error {
  return invalid(`Tenant "${id}" in the store has ${countOf(problems)}`, problems, 'The record')
}
