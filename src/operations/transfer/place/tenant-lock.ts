import { createHash } from 'node:crypto'
import type { TenantRecord } from '../../../config/types.js'
import type { Databases } from '../../../database/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import { type AdminSession, withSession } from '../../../postgres/admin-session.js'
import { LOCK_CLASS } from '../../../postgres/markers.js'

/** The server may take a moment to notice that a killed command's connection has closed. */
const ATTEMPTS = 3

/**
 * Keeps every other move, import or drop of this tenant out of the place's database while `fn` runs. The lock belongs
 * to an open transaction, so it works through a pooler and ends with the process. `fn` gets that transaction's session.
 */
export function withTenantLock<T>(
  databases: Databases,
  record: TenantRecord,
  fn: (holder: AdminSession) => Promise<T>,
): Promise<T> {
  const key = createHash('sha256').update(record.id).digest().readInt32BE()
  return withSession(databases, record, undefined, async (holder) => {
    // It is never committed: closing the connection ends it, and losing the connection can't fail finished work.
    await holder.begin()
    for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
      const [row] = await holder.query<{ locked: boolean }>(
        `select pg_try_advisory_xact_lock(${LOCK_CLASS.tenant}, (${key})::int) as locked from pg_sleep(${attempt > 1 ? 0.1 : 0})`,
      )
      if (row?.locked) return fn(holder).finally(() => holder.query('rollback').catch(() => {}))
    }
    throw new ProvisioningFailed(
      `Another move, import or drop of tenant "${record.id}" is running. Wait for it to end, and try again.`,
    )
  })
}
