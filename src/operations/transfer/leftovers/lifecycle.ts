import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSessions } from '../../../postgres/admin-session.js'
import { atPlace } from '../../../postgres/admin-session.js'
import { ledgerSchemaOf } from '../../../postgres/markers.js'
import { placeOf } from '../../../postgres/places.js'
import { exists, ledgerIn } from '../../migrations/ledger.js'
import { checkUnclaimed } from '../fence/claim.js'
import { openFence, removeFence, unfenceSharedTables } from '../fence/fence.js'
import { readMark, updateFlag, writeMark } from '../fence/mark.js'

/* What create, update and remove do about the marks that transfers leave. */

/** Refuses an update that would point a tenant at an old copy, or at one that is not whole. */
export async function checkNotLeftover(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  const mark = await atPlace(sessions, record, readMark)
  if (mark === undefined || !(mark.isFenced || mark.state === 'arriving')) return
  throw new ProvisioningFailed(
    `The ${placeOf(record)} holds an old or unfinished copy of tenant "${mark.id}". To bring the tenant's data there, use move.`,
  )
}

/** For before a create builds anything in its place. A transfer can still claim it later, which `takeOver` finds. */
export async function checkNotArriving(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  await atPlace(sessions, record, (session) => checkUnclaimed(session, ['arriving']))
}

/**
 * Gives a new tenant the place that it has adopted or found empty, unless a transfer may have loaded rows there since.
 * A create reserves its place in the store and then looks for a claim, and a move claims its place and then asks the
 * store, so at least one of them sees the other.
 */
export async function takeOver(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  await atPlace(sessions, record, async (session) => {
    await checkUnclaimed(session, ['arriving'])
    if ((await readMark(session)) === undefined) return
    await openFence(session)
    await removeFence(session)
    await updateFlag(session)
  })
}

/** Marks the data of a tenant that was removed, so that `doctor` can list it. */
export async function markRemoved(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  await atPlace(sessions, record, async (session) => {
    if (record.isolation === 'schema' && !(await exists(session.sql, ledgerIn(ledgerSchemaOf(record))))) return
    await writeMark(session, { state: 'removed' })
    await updateFlag(session)
  })
}

/** For before a tenant's data is dropped. */
export async function prepareDrop(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  if (record.isolation === 'schema') await atPlace(sessions, record, unfenceSharedTables)
}

/** For when a tenant's schema or rows have been dropped from a database that stays. */
export async function forgetDropped(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  if (record.isolation === 'database') return
  await atPlace(sessions, record, async (session) => {
    if (await readMark(session)) await removeFence(session)
    await updateFlag(session)
  })
}
