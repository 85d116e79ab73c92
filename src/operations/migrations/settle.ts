import type { TransactionSql } from 'postgres'
import { inTransaction, limitLockWaits, lockLedger, retryingLocks } from '../../postgres/locks.js'
import { ledgerSchemaOf } from '../../postgres/markers.js'
import { mendAccess } from './access.js'
import { ensureLedger, ledgerIn, markFormerLedger } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import { type MigrationRun, NO_JIT } from './plan.js'
import { Progress } from './progress.js'
import { guardRows } from './row-guard.js'
import { isShared, readSharedProgress } from './shared-progress.js'

export interface Settling {
  /** The files to put in the ledger without running them. */
  record?: readonly MigrationFile[]
  /** The ledgers of other names that some of those files were found in. */
  formerLedgers?: readonly string[]
  /** Joins the transaction. */
  also?: ((tx: TransactionSql) => Promise<void>) | undefined
}

/** Makes the target's schema and ledger if they are missing, and mends its access. */
export function settle(run: MigrationRun, { record = [], formerLedgers = [], also }: Settling = {}): Promise<void> {
  const { sql, target, files, lockTimeoutMs } = run
  const schema = ledgerSchemaOf(target.record)
  return retryingLocks(() =>
    inTransaction(sql, async (tx) => {
      await tx.unsafe(NO_JIT)
      await lockLedger(tx, schema)
      await ensureLedger(tx, schema, { hasNames: files.some(({ isNamed }) => isNamed) })
      for (const file of record) await recordFile(tx, run, file)
      await limitLockWaits(tx, lockTimeoutMs)
      for (const table of formerLedgers) await markFormerLedger(tx, table)
      await also?.(tx)
      const closeUnsafe = await guardRows(tx, target)
      await mendAccess(tx, run)
      await closeUnsafe()
    }),
  )
}

/** Where a file was applied, so were its shared statements, and the next tenant must not run them again. */
async function recordFile(tx: TransactionSql, run: MigrationRun, file: MigrationFile): Promise<void> {
  const progress = await Progress.read(tx, ledgerIn(ledgerSchemaOf(run.target.record)), file, run.files)
  await progress.finish()
  if (!file.statements.some(isShared)) return
  const shared = await readSharedProgress(tx, run, file, file.statements)
  await shared.advance(file.statements.length)
}
