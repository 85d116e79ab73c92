import type { Sql } from 'postgres'
import { explain } from '../../postgres/sqlstates.js'
import type { MigrationTarget } from '../places/migration-target.js'
import type { Statement } from '../schema-rewriter/statements.js'
import type { MigrationFile } from './migration-files.js'
import { positionOf } from './plan.js'

export const DEFAULT_LOCK_TIMEOUT_MS = 3000

/** One target being migrated over one connection. */
export interface MigrationRun {
  sql: Sql
  target: MigrationTarget
  /** Those that are applied already too. */
  files: readonly MigrationFile[]
  lockTimeoutMs: number
  warn(problem: string, fix: string): void
}

/** The server's error, with the file and line of the statement that caused it. */
export class StatementError extends Error {
  constructor(
    file: MigrationFile,
    readonly statement: Statement,
    cause: unknown,
  ) {
    super(`${positionOf(file, statement)}: ${explain(cause)}`, { cause })
  }
}
