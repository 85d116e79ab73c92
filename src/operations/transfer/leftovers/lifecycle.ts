import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import { type AdminSession, type AdminSessions, atPlace } from '../../../postgres/admin-session.js'
import { ledgerSchemaOf } from '../../../postgres/markers.js'
import { placeOf } from '../../../postgres/places.js'
import { exists, ledgerIn } from '../../migrations/ledger.js'
import { checkIdle, takeTenantLock } from '../../tenant-lock.js'
import type { Application } from '../fence/application.js'
import { checkUnclaimed } from '../fence/claim.js'
import { openFence, removeFence } from '../fence/fence.js'
import { copiesOf, type Mark, putMark, readMark, updateFlag } from '../fence/mark.js'

/* What create, update and remove do about the marks that transfers leave. */

/** Refuses an update that would point a tenant at an old copy, or at one that is not whole. */
export async function checkNotLeftover(sessions: AdminSessions, record: TenantRecord): Promise<void> {
  const mark = await atPlace(sessions, record, readMark)
  if (mark === undefined || !(mark.isFenced || mark.state === 'arriving')) return
  throw new ProvisioningFailed(
    `The ${placeOf(record)} holds an old or unfinished copy of tenant "${mark.id}". To bring the tenant's data there, use move.`,
  )
}

/**
 * For before a create builds anything in its place. A transfer can still claim it later, which `takeOver` finds. Tells
 * whether a tenant has left data there.
 */
export async function checkFree(sessions: AdminSessions, record: TenantRecord): Promise<boolean> {
  const mark = await atPlace(sessions, record, async (session) => {
    await checkIdle(session)
    await checkUnclaimed(session, ['arriving'])
    return readMark(session)
  })
  return holdsData(mark)
}

const holdsData = (mark: Mark | undefined) => mark !== undefined && !mark.isDropped

/**
 * Gives a new tenant the place that it has adopted or found empty, unless a transfer may have loaded rows there since.
 * A create reserves its place in the store and then looks for a claim, and a move claims its place and then asks the
 * store, so at least one of them sees the other. A drop reads the mark under the tenant's lock, under which this changes it.
 */
export function takeOver(sessions: AdminSessions, record: TenantRecord, hadData: boolean): Promise<void> {
  return sessions.open({ record }, async (session) => {
    const left = await session.transaction(async () => {
      await takeTenantLock(session)
      await checkUnclaimed(session, ['arriving'])
      const mark = await readMark(session)
      if (hadData && !holdsData(mark)) throw new ProvisioningFailed('The data there was dropped meanwhile. Try again.')
      if (mark === undefined) return undefined
      // With a removed tenant's data, the new one adopts the duty to erase that tenant's old copies.
      const left = (mark.state === 'removed' && mark.id === record.id && mark.left) || []
      await putMark(session, { state: 'home', left })
      return left
    })
    if (left === undefined) return
    await openFence(session)
    await removeFence(session, { keepsMark: left.length > 0 })
    await updateFlag(session)
  })
}

/** Marks the data of a tenant that is being removed, so that `doctor` can list it. Call it within a transaction. */
export async function markRemoved(session: AdminSession, application: Application): Promise<void> {
  const { record } = session
  if (record.isolation === 'schema' && !(await exists(session.sql, ledgerIn(ledgerSchemaOf(record))))) return
  const mark = await readMark(session)
  if (!mark?.isDropped) await putMark(session, { state: 'removed', left: mark && copiesOf(mark), application })
}
