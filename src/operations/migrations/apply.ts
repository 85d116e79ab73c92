import type { Sql, TransactionSql } from 'postgres'
import type { MigrationTarget } from '../places/migration-target.js'
import { applyFile as applyInSteps } from './apply-file.js'
import type { MigrationFile } from './migration-files.js'
import { DEFAULT_LOCK_TIMEOUT_MS } from './run.js'
import { settle as settleRun } from './settle.js'

const runOf = (sql: Sql, target: MigrationTarget, files: readonly MigrationFile[]) => ({
  sql,
  target,
  files,
  lockTimeoutMs: DEFAULT_LOCK_TIMEOUT_MS,
  warn() {},
})

export const settle = (
  sql: Sql,
  target: MigrationTarget,
  files: readonly MigrationFile[],
  also: (tx: TransactionSql) => Promise<void>,
) => settleRun(runOf(sql, target, files), { also })

export const applyFile = (sql: Sql, target: MigrationTarget, file: MigrationFile, files: readonly MigrationFile[]) =>
  applyInSteps(runOf(sql, target, files), file)
