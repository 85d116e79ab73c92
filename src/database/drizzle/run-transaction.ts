import type { PgTransactionConfig } from 'drizzle-orm/pg-core'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../unit-of-work/transaction-frame.js'
import { checkUnitOptions } from '../unit-of-work/unit-options.js'

/** drizzle's `transaction()`, as a unit of work. Inside another unit it is a savepoint. */
export function runTransaction<T>(
  executor: QueryExecutor,
  bound: TransactionFrame | undefined,
  { isolationLevel, accessMode, deferrable }: PgTransactionConfig,
  fn: (frame: TransactionFrame) => Promise<T>,
): Promise<T> {
  const readOnly = accessMode && accessMode === 'read only'
  const options = { ...checkUnitOptions({ isolationLevel, readOnly, propagation: 'nested' }), deferrable }
  return executor.run(fn, options, bound)
}
