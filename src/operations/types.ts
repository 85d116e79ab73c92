import type { Isolation, TenantInput, TenantRecord } from '../config/types.js'
import type { Databases, DrizzleSchema } from '../database/types.js'
import type { Logger } from '../log.js'
import type { DirectoryWithMoves } from '../moves/move-events.js'
import type { AdminSessions } from '../postgres/admin-session.js'
import type { TenantChanges } from '../stores/directory.js'
import type { Tenant } from '../stores/tenant.js'
import type { Transfers } from './transfer-types.js'

export interface MigrateOptions {
  /** The ids to migrate. Default: the central database, and every tenant whatever its status. */
  tenants?: readonly string[]
  /** Reports what is pending or would be refused, and changes nothing. */
  dryRun?: boolean
  /** Creates a database that is missing. Off by default, so that a mistyped URL is an error. */
  createDatabases?: boolean
  /** How many targets are migrated at once, up to `pool.maxConnections`. Default: 4, or half of a smaller cap. */
  concurrency?: number
  /**
   * How long a step waits for a table's lock before it gives way to the tenants' queries. It is then tried again, for
   * about a minute. Default: 3,000. With 0 it waits for ever. A file's own `lock_timeout` wins.
   */
  lockTimeoutMs?: number
  /** The tags of files to record in each chosen target's ledger without running them, for an adopted database. */
  markApplied?: readonly string[]
  /** Called as each target ends. */
  onProgress?: (progress: MigrationProgress) => void
}

export interface MigrationProgress {
  done: number
  total: number
  target: MigrationOutcome
}

/** What became of one target: a tenant's database, a tenant's schema, or a database that `row` tenants share. */
export interface MigrationOutcome {
  tenants: string[]
  /** Set for the central database, which has no `tenants`. */
  central?: true
  isolation: Isolation
  /** `host:port/database`. */
  database: string
  /** Under `schema` isolation. */
  schema?: string
  /** `pending` is a dry run's word for a target that a real run would change. */
  status: 'current' | 'migrated' | 'pending' | 'failed'
  /** The files that this run applied, by their names in the journal. */
  applied: string[]
  /** The files that this run recorded without running them, if `markApplied` named any that were pending. */
  marked?: string[]
  /** The files that are still to be applied. */
  pending: string[]
  /** The files that have changed since they were applied. They are not run again. */
  edited: string[]
  /** Why it failed. It holds no password. */
  error?: string
}

/** Something that deserves a look, and that does not fail the run. */
export interface MigrationWarning {
  /** The check of `tenantry doctor` that it belongs to. */
  check: 'keys' | 'migrations'
  tenants: string[]
  problem: string
  /** If it has SQL, all of it can be pasted: its prose is then in comments. */
  fix: string
}

export interface MigrationReport {
  /** Whether no target failed, and no tenant was left out. */
  ok: boolean
  targets: MigrationOutcome[]
  warnings: MigrationWarning[]
  /** Set if stored tenants were left out because they are not valid in this process, as with an unset variable. */
  invalid?: { tenant: string; error: string }[]
}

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
  /**
   * Makes the tenant's database or schema, migrates it, and only then lets the tenant serve. Data that is already
   * there is refused without `adopt`.
   *
   * @example await tenancy.tenants.create({ id: 'acme', hosts: ['portal.acme.test'] })
   */
  create(input: TenantInput, options?: CreateOptions<Scope>): Promise<Tenant>
  /** Copies no data: a move is refused unless the new place is there already, and fully migrated. */
  update(id: string, changes: TenantChanges): Promise<Tenant>
  /** Keeps the tenant's data, unless told to `drop` it. Gives the tenant as it was. */
  remove(id: string, options?: { drop?: boolean }): Promise<Tenant>
}

export interface Operations {
  /** Resolves with a report, also when targets fail: check its `ok`. */
  migrate(options?: MigrateOptions): Promise<MigrationReport>
  tenants: Tenants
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
