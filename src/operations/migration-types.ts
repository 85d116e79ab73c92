import type { Isolation } from '../config/types.js'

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
  /** After a failure, starts no further target. Those that are left are reported as `pending`. */
  failFast?: boolean
  /** Once it aborts, no further target starts. Those under way finish, and `migrate()` resolves with its report. */
  signal?: AbortSignal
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
  /** A target is `pending` if it has work left that a dry run, or a run that was stopped, did not start. */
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
  /** Whether no target failed, no tenant was left out, and the run was not stopped with work left. */
  ok: boolean
  targets: MigrationOutcome[]
  warnings: MigrationWarning[]
  /** Set if stored tenants were left out because they are not valid in this process, as with an unset variable. */
  invalid?: { tenant: string; error: string }[]
}
