import type { Neighbours } from '../config/conflicts/tenant-index.js'
import type { Deployment, TenantInput, TenantRecord } from '../config/types.js'
import type { MoveChannel } from './hold-store.js'
import type { InvalidTenant, Lookup } from './source.js'

/** Keys to change. `null` removes a key, so that its default applies; `settings`, `limits` and `databases` merge. */
export type TenantChanges = { [Key in Exclude<keyof TenantInput, 'id'>]?: TenantInput[Key] | null }

export type UpdateCheck = (next: TenantRecord, current: TenantRecord) => Promise<void>

/** `record` is `undefined` for a tenant that was removed. */
export type ChangeListener = (id: string, record: TenantRecord | undefined) => void

/**
 * The checked, current view of a store. A tenant that has not changed keeps its record object, and no lookup answers
 * with a record older than a change that was already announced.
 */
export interface Directory {
  /** Replaced when a reload changes it. `pool`, `cache` and `central` keep the values they had at start. */
  readonly deployment: Deployment
  /** Takes a well-formed, lower-case id. Rejects with `TENANT_UNAVAILABLE` when the store can't say. */
  byId(id: string): Lookup
  /** Takes a host from `normalizeHost`, and matches tenants' `hosts` alone. */
  byHost(host: string): Lookup
  list(): Promise<TenantRecord[]>
  /** The stored tenants that the last `list()` left out, because they are not valid in this process. */
  invalid(): InvalidTenant[]
  /** Who else has a database, as far as this process knows now. It asks the store nothing. */
  readonly neighbours: () => Neighbours
  readonly channel: MoveChannel
  /** Reads the store again. Rejects, and keeps the last good state, if that fails. */
  reload(): Promise<void>
  /** Checks the tenant and reserves its id, hosts and data, awaits `provision`, and only then lets the tenant serve. */
  create(input: TenantInput, provision: (record: TenantRecord) => Promise<void>): Promise<TenantRecord>
  /** `check` is awaited before anything is written, and with nothing locked. If it rejects, nothing changes. */
  update(id: string, changes: TenantChanges, check?: UpdateCheck): Promise<TenantRecord>
  /** Gives the record that was removed. `check` runs with the store locked. If it throws, nothing changes. */
  remove(id: string, check?: (current: TenantRecord) => void): Promise<TenantRecord>
  close(): Promise<void>
}
