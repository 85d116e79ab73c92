import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { LOCK_CLASS } from '../../../postgres/markers.js'
import { placeOf } from '../../../postgres/places.js'
import { clearCreating } from '../../migrations/ledger.js'
import { type Mark, type MarkDetails, readMark, readMarks, updateFlag, writeMark } from './mark.js'

/*
 * The store reserves no place for a move, and a load replaces what it finds. So the mark "arriving" is a claim: only one
 * transfer gets it, and only while it has the claim does a transfer fill the place or drop it.
 */

function isAt(record: TenantRecord, { isolation, schemaName, tenantValue }: Mark): boolean {
  if (isolation !== record.isolation) return false
  return isolation === 'row' ? tenantValue === record.tenantValue : schemaName === record.schemaName
}

/** Whether a place is, contains or lies within a copy, other than this tenant's copy of this very place. */
function clashesWith(record: TenantRecord, mark: Mark): boolean {
  // What is left of a dropped copy is a fence round its value, which only the next tenant of that very place opens.
  if (mark.isDropped) return record.isolation === 'database' && mark.tenantValue === record.tenantValue
  return isAt(record, mark) ? mark.id !== record.id : [mark.isolation, record.isolation].includes('database')
}

/** Refuses a place that clashes with a copy in one of the `states`. */
export async function checkUnclaimed(
  session: AdminSession,
  states: readonly Mark['state'][] = ['leaving', 'moved', 'arriving', 'removed'],
): Promise<void> {
  const { record } = session
  const taken = (await readMarks(session)).find((mark) => states.includes(mark.state) && clashesWith(record, mark))
  if (taken) throw placeTaken(record, taken)
}

export function placeTaken(record: TenantRecord, { id, state }: Mark): Error {
  const how = state === 'arriving' ? ', whose move or import is running or was cut off' : ''
  return new ProvisioningFailed(
    `The ${placeOf(record)} holds data of a tenant ${quote(id)}${how}. Choose another place, or drop that data first: "tenantry doctor" gives the command.`,
  )
}

/** From here on the mark accounts for the data, and the ledger must not let a plain create take it for its own. */
export async function claimPlace(session: AdminSession, details: Pick<MarkDetails, 'move' | 'left'> = {}) {
  await writeMark(session, { state: 'arriving', ...details }, async () => {
    await session.query(`select pg_advisory_xact_lock(${LOCK_CLASS.claim}, 0)`)
    await checkUnclaimed(session)
  })
  await clearCreating(session.sql, session.record)
  if (session.record.isolation === 'database') await updateFlag(session)
}

/** A drop of the copy takes the mark away, and so does a create of the same id. */
export async function hasClaim(session: AdminSession): Promise<boolean> {
  const mark = await readMark(session)
  return mark?.state === 'arriving' && mark.id === session.record.id
}
