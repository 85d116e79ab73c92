import type { TenantRecord } from '../../../config/types.js'
import { placeOf } from '../../../postgres/places.js'
import { explain } from '../../../postgres/sqlstates.js'
import { openFence, removeFence, removeLog } from '../fence/fence.js'
import { type MarkDetails, readMark, updateFlag, writeMark } from '../fence/mark.js'
import type { Transfer } from '../transfer.js'
import { leftBehind, TIDY_ATTEMPTS, tidyUp } from '../transfer.js'

/**
 * Makes a place the tenant's home again, or for the first time: its fence is opened, and then taken away. Taking it away
 * waits for locks, so while requests are held the caller `keepsTriggers`.
 */
export function settleIn(
  transfer: Transfer,
  record: TenantRecord,
  { move, left = [] }: Pick<MarkDetails, 'move' | 'left'>,
  { keepsTriggers = false } = {},
): Promise<void> {
  return transfer.sessions.open({ record }, async (session) => {
    // In this order, so that a mark which says "home" is never beside a closed fence.
    if ((await readMark(session))?.isFenced) await openFence(session)
    await writeMark(session, { state: 'home', move, left })
    if (keepsTriggers) return
    const tidy = async () => {
      await removeFence(session, { keepsMark: left.length > 0, attempts: TIDY_ATTEMPTS })
      await updateFlag(session)
    }
    await tidy().catch(leftBehind(transfer, record, 'the open fence'))
  })
}

/** The old copy is fenced whether or not this succeeds, so a failure is a warning. */
export async function markOldCopy(transfer: Transfer, record: TenantRecord, details: Omit<MarkDetails, 'state'>) {
  await transfer.sessions
    .open({ record }, async (session) => {
      await writeMark(session, { state: 'moved', ...details })
      await updateFlag(session)
    })
    .catch((error: unknown) => transfer.warn(`Could not mark the old copy in ${placeOf(record)}: ${explain(error)}`))
}

/** Its triggers would cost the old copy's neighbours a little for every row that they write. */
export const removeOldLog = (transfer: Transfer, record: TenantRecord) =>
  tidyUp(transfer, record, "the move's log", (session) => removeLog(session, TIDY_ATTEMPTS))
