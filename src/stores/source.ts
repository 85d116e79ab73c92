import type { CheckedConfig } from '../config/checks/check-config.js'
import type { TenantIndex } from '../config/conflicts/tenant-index.js'
import type { Data } from '../config/data.js'
import type { Pausable } from '../config/pausable.js'
import type { TenantRecord } from '../config/types.js'
import type { MoveChannel } from './hold-store.js'
import type { Reservation } from './reservations.js'

/** An answer that is already known comes with no promise, which keeps the request path synchronous. */
export type Lookup = TenantRecord | undefined | Promise<TenantRecord | undefined>

/** Puts a checked config in force. */
export type Apply = (config: CheckedConfig) => Promise<void> | void

export interface InvalidTenant {
  tenant: string
  error: Error
}

/** What a directory needs of a store: the file, an object, the catalog or the user's own. */
export interface Source extends MoveChannel {
  readonly index: TenantIndex
  /** Whether variables are expanded in every string, so that what a customer typed must be escaped. */
  readonly expandsAll: boolean
  byId(id: string): Lookup
  byHost(host: string): Lookup
  list(): Promise<TenantRecord[]>
  /** For a store whose tenants are checked one by one. */
  invalid?(): InvalidTenant[]
  /** Throws if the tenants can't live under `config`. Otherwise gives the function that swaps and announces. */
  prepare(config: CheckedConfig): Pausable<() => void>
  /** Catches up with whatever is not in the config. */
  refresh(): Promise<void>
  /** Calls `fn` while nobody else writes, and maybe more than once. What it saved is in `index` when this resolves. */
  write<T>(id: string, fn: (draft: Draft) => Promise<T>): Promise<T>
  close(): Promise<void>
}

/** The store as it is at this moment, open for a change to one tenant. */
export interface Draft {
  /** The tenant as it is written in the store, or `undefined`. */
  stored(): unknown
  /** Those of the creates that are under way, in any process. */
  reservations(): Promise<Reservation[]>
  /** Gives the function that ends the reservation. It also ends with the process. */
  reserve(reservation: Reservation): Promise<() => Promise<void>>
  create(input: Data): Promise<void>
  /** `input` is the stored tenant with `edits` applied. */
  update(input: Data, edits: readonly Edit[]): Promise<void>
  remove(): Promise<void>
}

/** `value` is `undefined` for a key that is removed. */
export interface Edit {
  readonly path: readonly [string] | readonly [string, string]
  readonly value: unknown
}
