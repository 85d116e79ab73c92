import type { TenantRecord } from '../../config/types.js'
import { ConfigInvalid, TenantUnavailable } from '../../errors.js'
import { explain } from '../../postgres/sqlstates.js'
import { isCreating, setCreating } from '../migrations/ledger.js'
import type { Operation } from '../types.js'

export const SEEDED_ADVICE = 'To finish a create whose seed has run, create the tenant with adopt and with no seed.'

/**
 * Runs a create's seed. The comment on the ledger lets a create that was cut off go on in the same place, so it is taken
 * off just before the seed commits: from then on, the place holds data that only `adopt` may take. Under `row` there is
 * no such comment, and the seed's rows have that effect themselves.
 */
export async function runSeed(
  operation: Operation,
  record: TenantRecord,
  seed: (scope: unknown) => unknown,
): Promise<void> {
  const { sessions, directory, inNewTenant, log } = operation
  if (!inNewTenant) throw new ConfigInvalid('A seed needs the services of a tenancy. Call tenancy.tenants.create().')
  let isCleared = false
  let isCommitting = false
  const clearComment = async () => {
    if (record.isolation === 'row' || isCleared) return
    await sessions.open({ record }, async ({ sql }) => {
      isCleared = await isCreating(sql, record)
      if (isCleared) await setCreating(sql, record, false)
    })
  }

  operation.databases.recheck()
  // With a cap of one, there is no second connection while the unit of work holds its own.
  const hasOneConnection = directory.deployment.pool.maxConnections === 1
  try {
    if (hasOneConnection) await clearComment()
    await inNewTenant(record, async (scope) => {
      await seed(scope)
      if (!hasOneConnection) await clearComment()
      isCommitting = true
    })
  } catch (error) {
    const mayHaveCommitted = isCommitting && error instanceof TenantUnavailable
    if (isCleared && !mayHaveCommitted) {
      await sessions
        .open({ record }, ({ sql }) => setCreating(sql, record, true))
        .catch((failure: unknown) => {
          const details = { tenantId: record.id, reason: explain(failure) }
          log.warn(
            details,
            'The seed failed, and its place could not be marked as unfinished. The next create needs adopt',
          )
        })
    }
    throw error
  }
}
