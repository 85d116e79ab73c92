import type { TenantRecord } from '../../../config/types.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { placeOf } from '../../../postgres/places.js'
import { explain } from '../../../postgres/sqlstates.js'
import type { Transfer } from '../transfer.js'

/** How often tidying up tries for a lock, which takes a few seconds in all. */
export const TIDY_ATTEMPTS = 10

/**
 * Removes something harmless that a transfer left, also after an abort, and so on a connection of its own. A failure
 * does not change the transfer's outcome: it is a warning that names `what` is left.
 */
export async function tidyUp(
  transfer: Transfer,
  record: TenantRecord,
  what: string,
  fn: (session: AdminSession) => Promise<unknown>,
): Promise<void> {
  await transfer.sessions.open({ record }, fn).catch(leftBehind(transfer, record, what))
}

export const leftBehind = (transfer: Transfer, record: TenantRecord, what: string) => (error: unknown) =>
  transfer.warn(`Could not remove ${what} in ${placeOf(record)}: ${explain(error)}`)
