import type { TenantRecord } from '../../config/types.js'
import { ConfigInvalid, TenantUnavailable } from '../../errors.js'
import { explain } from '../../postgres/sqlstates.js'
import { isCreating, setCreating } from '../migrations/ledger.js'
import { asOwner } from '../places/connection.js'
import type { Wiring } from '../types.js'

export const SEEDED_ADVICE = 'To finish a create whose seed has run, create the tenant with adopt and with no seed.'

/**
 * Runs a create's seed. The mark on the ledger lets a create that was cut off go on in the same place, so the mark is
 * taken off just before the seed commits: from then on, the place holds data that only `adopt` may take. Under `row`
 * there is no mark, and the seed's rows have that effect themselves.
 */
export async function runSeed(wiring: Wiring, record: TenantRecord, seed: (scope: unknown) => unknown): Promise<void> {
  const { databases, directory, inNewTenant, log } = wiring
  if (!inNewTenant) throw new ConfigInvalid('A seed needs the services of a tenancy. Call tenancy.tenants.create().')
  let isUnmarked = false
  let isCommitting = false
  const takeMarkOff = async () => {
    if (record.isolation === 'row' || isUnmarked) return
    await asOwner(databases, record, async (sql) => {
      isUnmarked = await isCreating(sql, record)
      if (isUnmarked) await setCreating(sql, record, false)
    })
  }

  databases.recheck()
  // With a cap of one, there is no second connection while the unit of work holds its own.
  const hasOneConnection = directory.deployment.pool.maxConnections === 1
  try {
    if (hasOneConnection) await takeMarkOff()
    await inNewTenant(record, async (scope) => {
      await seed(scope)
      if (!hasOneConnection) await takeMarkOff()
      isCommitting = true
    })
  } catch (error) {
    const mayHaveCommitted = isCommitting && error instanceof TenantUnavailable
    if (isUnmarked && !mayHaveCommitted) {
      await asOwner(databases, record, (sql) => setCreating(sql, record, true)).catch((failure: unknown) => {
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
