import { describeProblems } from '../../database/isolation/rows/row-fixes.js'
import type { AdminSessions } from '../../postgres/admin-session.js'
import { inTransaction, limitLockWaits, lockLedger, retryingLocks } from '../../postgres/locks.js'
import { DRIZZLE_SCHEMA } from '../../postgres/markers.js'
import type { MigrationTarget } from '../places/migration-target.js'
import type { MigrateOptions, MigrationWarning } from '../types.js'
import { byRelation, guardRows, unsafeRelations } from './row-guard.js'
import { crossingKeys } from './row-keys.js'
import { DEFAULT_LOCK_TIMEOUT_MS } from './run.js'

/**
 * How a database of `row` tenants stands once its files are applied. It first reopens what has been mended, or
 * listed as shared, since it was closed.
 */
export async function reviewRows(
  sessions: AdminSessions,
  target: MigrationTarget,
  { dryRun, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS }: Pick<MigrateOptions, 'dryRun' | 'lockTimeoutMs'> = {},
): Promise<{ error: string | undefined; warnings: MigrationWarning[] }> {
  const { record, records } = target
  if (record.isolation !== 'row') return { error: undefined, warnings: [] }
  return sessions.open({ record }, async ({ sql }) => {
    let unsafe = await unsafeRelations(sql, target)
    if (!dryRun && unsafe.some(({ relation }) => relation.closure)) {
      unsafe = await retryingLocks(() =>
        inTransaction(sql, async (tx) => {
          await lockLedger(tx, DRIZZLE_SCHEMA)
          await limitLockWaits(tx, lockTimeoutMs)
          const closeAgain = await guardRows(tx, target)
          await closeAgain()
          return unsafeRelations(tx, target)
        }),
      )
    }
    const problems = byRelation(unsafe).map(([{ problem }]) => problem)
    const heading =
      'These relations would not keep row tenants apart. Put each fix in a new migration, or run it by hand.'
    const tenants = records.map(({ id }) => id)
    return {
      error: problems.length > 0 ? `${heading}\n${describeProblems(problems)}` : undefined,
      warnings: (await crossingKeys(sql, records)).map((key) => ({ check: 'keys', tenants, ...key })),
    }
  })
}
