import type { Isolation, TenantInput } from '../config/types.js'
import type { Databases, DrizzleSchema } from '../database/types.js'
import type { Logger } from '../log.js'
import type { Directory, TenantChanges } from '../tenants/directory.js'
import type { Tenant } from '../tenants/tenant.js'

export interface MigrateOptions {
  /** The ids to migrate. Default: every tenant, whatever its status. */
  tenants?: readonly string[]
  /** Reports what is pending or would be refused, and changes nothing. */
  dryRun?: boolean
  /** Creates a database that is missing. Off by default, so that a mistyped URL is an error. */
  createDatabases?: boolean
  /** How many targets are migrated at once, up to `pool.maxConnections`. Default: 4, or half of a smaller cap. */
  concurrency?: number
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
  isolation: Isolation
  /** `host:port/database`. */
  database: string
  /** Under `schema` isolation. */
  schema?: string
  /** `pending` is a dry run's word for a target that a real run would change. */
  status: 'current' | 'migrated' | 'pending' | 'failed'
  /** The files that this run applied, by their names in the journal. */
  applied: string[]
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
  /** Whether no target failed. */
  ok: boolean
  targets: MigrationOutcome[]
  warnings: MigrationWarning[]
}

export interface Tenants {
  list(): Promise<Tenant[]>
  get(id: string): Promise<Tenant | undefined>
  /**
   * Makes the tenant's database or schema, migrates it, and only then lets the tenant serve. Data that is already
   * there is refused without `adopt`.
   *
   * @example await tenancy.tenants.create({ id: 'acme', hosts: ['portal.acme.test'] })
   */
  create(input: TenantInput, options?: { adopt?: boolean }): Promise<Tenant>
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
  directory: Directory
  databases: Databases
  schema?: DrizzleSchema | undefined
  log: Logger
  /** Resolves once this process no longer uses a tenant that was suspended or removed. */
  drained(id: string): Promise<void>
}
