import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession, AdminSessions } from '../../../postgres/admin-session.js'
import { lockKey } from '../../../postgres/locks.js'
import { isLockFailure } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'

/**
 * Keeps every other move, import or drop of this tenant out of the place's database while `fn` runs. The lock belongs
 * to an open transaction, so it works through a pooler and ends with the process. `fn` gets that transaction's session.
 */
export function withTenantLock<T>(
  sessions: AdminSessions,
  record: TenantRecord,
  fn: (holder: AdminSession) => Promise<T>,
): Promise<T> {
  return sessions.open({ record }, async (holder) => {
    // It is never committed, so losing the connection can't fail finished work.
    const lock = `select pg_advisory_xact_lock(${lockKey('tenant', record.id)})`
    await holder.begin()
    await holder.run([`set local lock_timeout = ${timings.tenantLockWaitMs}`, lock]).catch((error: unknown) => {
      if (!isLockFailure(error)) throw error
      throw new ProvisioningFailed(
        `Another move, import or drop of tenant "${record.id}" is running. Wait for it to end, and try again.`,
      )
    })
    return fn(holder).finally(() => holder.rollBack())
  })
}
