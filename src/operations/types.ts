import type { TenantInput, TenantRecord } from '../config/types.js'
import type { Databases, DrizzleSchema } from '../database/types.js'
import type { Logger } from '../log.js'
import type { DirectoryWithMoves } from '../moves/move-events.js'
import type { AdminSessions } from '../postgres/admin-session.js'
import type { TenantChanges } from '../stores/directory.js'
import type { Tenant } from '../stores/tenant.js'
import type { MigrateOptions, MigrationReport } from './migration-types.js'
import type { TenantState } from './status-types.js'
import type { Transfers } from './transfer-types.js'

export interface CreateOptions<Scope = unknown> {
  /** Takes over the data that is already there. */
  adopt?: boolean
  /** With `adopt`: the tags of the files that the tables already have. They are recorded, and not run. */
  markApplied?: readonly string[]
  /**
   * Writes the tenant's first rows, in one unit of work, after the migrations and before the tenant serves. If it
   * throws, no tenant is stored, and `create` rejects with that error.
   */
  seed?: (scope: Scope) => unknown
}

export interface Tenants<Scope = unknown> extends Transfers {
  list(): Promise<Tenant[]>
  get(id: string): Promise<Tenant | undefined>
  /** Every tenant's place, last migration, pending files and size. A tenant that can't be reached has an `error`. */
  status(): Promise<TenantState[]>
  /**
   * Makes the tenant's database or schema, migrates it, and only then lets the tenant serve. Data that is already
   * there is refused without `adopt`.
   *
   * @example await tenancy.tenants.create({ id: 'acme', hosts: ['portal.acme.test'] })
   */
  create(input: TenantInput, options?: CreateOptions<Scope>): Promise<Tenant>
  /** Copies no data: a move is refused unless the new place is there already, and fully migrated. */
  update(id: string, changes: TenantChanges): Promise<Tenant>
  /** Keeps the tenant's data, unless told to `drop` it and its old copies. Gives the tenant as it was. */
  remove(id: string, options?: { drop?: boolean }): Promise<Tenant>
}

export interface Operations {
  /** Resolves with a report, also when targets fail: check its `ok`. */
  migrate(options?: MigrateOptions): Promise<MigrationReport>
  /** The tags of the files that a tenant's ledger lacks. */
  pendingFiles(record: TenantRecord): Promise<string[]>
  tenants: Omit<Tenants, 'list' | 'get'>
}

/** What every operation works with. */
export interface Wiring {
  directory: DirectoryWithMoves
  databases: Databases
  schema?: DrizzleSchema | undefined
  log: Logger
  /** Resolves once this process no longer uses a tenant that was suspended or removed. */
  drained(id: string): Promise<void>
  /** Calls `fn` in a scope of a tenant that is not listed yet, and in a unit of work. The command has no scopes. */
  inNewTenant?: (record: TenantRecord, fn: (scope: unknown) => Promise<void>) => Promise<void>
}

/** One call of an operation, with the connections that it has open. */
export interface Operation extends Wiring {
  sessions: AdminSessions
}
