import type { PgTransactionConfig } from 'drizzle-orm/pg-core'
import postgres from 'postgres'
import { orm } from '../drizzle-internals.js'
import type { Results } from '../drizzle-types.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../unit-of-work/transaction-frame.js'
import { checkUnitOptions } from '../unit-of-work/unit-options.js'
import { rethrowAsNodePostgres } from './node-postgres.js'

/** drizzle's `transaction()`, as a unit of work. Inside another unit it is a savepoint. */
export function runTransaction<T>(
  executor: QueryExecutor,
  bound: TransactionFrame | undefined,
  { isolationLevel, accessMode, deferrable }: PgTransactionConfig,
  results: Results,
  fn: (frame: TransactionFrame) => Promise<T>,
): Promise<T> {
  const readOnly = accessMode && accessMode === 'read only'
  const options = { ...checkUnitOptions({ isolationLevel, readOnly, propagation: 'nested' }), deferrable }
  if (results === 'postgres') return executor.run(fn, options, bound)

  let isCommitting = false
  const untilCommit = async (frame: TransactionFrame) => {
    const result = await fn(frame)
    isCommitting = true
    return result
  }
  // Over node-postgres, drizzle sends the commit as a query of its own, and so wraps its failure.
  return executor
    .run(untilCommit, options, bound)
    .catch(rethrowAsNodePostgres)
    .catch((error: unknown) => {
      throw isCommitting && error instanceof postgres.PostgresError
        ? new orm.DrizzleQueryError('commit', [], error)
        : error
    })
}
