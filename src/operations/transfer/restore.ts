import { unlessAborted } from '../../async.js'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed, quote } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import { explain } from '../../postgres/sqlstates.js'
import { checkUnmoved, currentTenant } from '../turns.js'
import { installFence, lockOutWriters, removeFence } from './fence/fence.js'
import { addressOf, type Mark, readMark, writeMark } from './fence/mark.js'
import { type Origin, scratchFor, throughScratch } from './fill-tenant.js'
import { endHold, type Hold, startHold } from './hold.js'
import { type Destination, rehearse, withDestination } from './load/destination.js'
import { withoutSkipped } from './load/match-tables.js'
import { analyzeOwnTables } from './load/own-tables.js'
import { DEFAULT_HOLD_MS } from './move/move.js'
import { appliedMigrations, filesOf } from './place/applied-migrations.js'
import { TIDY_ATTEMPTS, type Transfer, tidyUp, Unfinished } from './transfer.js'

/*
 * A restore is one transaction, which deletes the tenant's rows and loads the export's. It keeps the tenant's writers out
 * with the fence's lock, and never with its switch. So wherever it is killed, the tenant has the old rows or the new, and
 * serves again as soon as the hold has lapsed. What it leaves is an open fence, which the next restore or move removes.
 */
export async function restoreTenant(
  transfer: Transfer,
  record: TenantRecord,
  origin: Origin,
  confirm: () => Promise<void>,
  holdMs = DEFAULT_HOLD_MS,
) {
  const { sessions, signal } = transfer
  const { mark, isOlder } = await sessions.open({ record, signal }, (session) => inspect(transfer, session, origin))
  const { move, left = [] } = mark ?? {}
  const scratch = isOlder ? scratchFor(record) : undefined

  const replace = async (loading: Transfer, from: Origin) => {
    await from.take((copy) => rehearse(loading, record, withoutSkipped(loading, copy)))
    await sessions.open({ record, signal }, installFence)
    const swap = (destination: Destination) => swapRows(loading, record, from, destination, confirm, holdMs)
    return withDestination(loading, record, swap, { replaces: true })
  }

  try {
    // If this is killed, a remove with drop finds the temporary database as it finds an old copy.
    const copies = scratch ? [...left, addressOf(scratch)] : left
    await sessions.open({ record, signal }, (session) => writeMark(session, { state: 'home', move, left: copies }))
    return await (scratch ? throughScratch(transfer, record, scratch, origin, replace) : replace(transfer, origin))
  } finally {
    await tidyUp(transfer, record, 'the open fence', async (session) => {
      // With the lock gone, the mark and the fence may be another operation's by now.
      await confirm()
      await removeFence(session, { keepsMark: left.length > 0, attempts: TIDY_ATTEMPTS })
      if (left.length > 0) await writeMark(session, { state: 'home', move, left })
      if (!signal?.aborted) await analyzeOwnTables(session)
    })
  }
}

async function inspect({ files }: Transfer, session: AdminSession, origin: Origin) {
  const mark: Mark | undefined = await readMark(session)
  if (mark && (mark.isFenced || !['home', 'removed'].includes(mark.state))) {
    throw new ProvisioningFailed(
      'Its record leads to an old copy, or a move or an import of it was cut off. "tenantry doctor" says what to do.',
    )
  }
  const theirs = filesOf(origin.migrations, files, origin.name)
  const ours = filesOf(await appliedMigrations(session, files), files, "The tenant's data")
  const isSame = ours.length === theirs.length && ours.every((file) => theirs.includes(file))
  const pending = files.find((file) => !ours.includes(file))
  if (pending && !isSame)
    throw new ProvisioningFailed(`It lacks the migration ${quote(pending.tag)}. Run migrate first.`)
  return { mark, isOlder: !isSame }
}

/** The part during which requests wait. */
async function swapRows(
  transfer: Transfer,
  record: TenantRecord,
  origin: Origin,
  { load }: Destination,
  confirm: () => Promise<void>,
  holdMs: number,
) {
  const { directory, signal, report } = transfer
  await report('hold')
  signal?.throwIfAborted()
  const started = performance.now()
  const deadline = new AbortController()
  let waitingFor = 'a migration or a transaction of the tenant to end'
  const expire = () => {
    const message = `After the holdMs of ${holdMs} it was still waiting for ${waitingFor}, so the tenant keeps the data that it had. Try again, with a longer holdMs (--hold) if need be.`
    deadline.abort(new ProvisioningFailed(message))
  }
  const abort = () => deadline.abort(signal?.reason)
  const timer = setTimeout(expire, holdMs)
  signal?.addEventListener('abort', abort)
  const disarm = () => {
    clearTimeout(timer)
    signal?.removeEventListener('abort', abort)
  }

  let hold: Hold | undefined
  let isCommitting = false
  const beforeLoad = async (session: AdminSession) => {
    await lockOutWriters(session)
    waitingFor = 'the load'
  }
  const beforeCommit = async () => {
    await unlessAborted(report('switch'), deadline.signal)
    checkUnmoved(await currentTenant(directory, record.id), record)
    await confirm()
    // A commit that was cut short could still take effect, and the caller would be told that it had not.
    disarm()
    deadline.signal.throwIfAborted()
    isCommitting = true
  }

  let rows: number
  try {
    hold = await startHold(transfer, record, holdMs)
    await unlessAborted(report('fence'), deadline.signal)
    rows = await origin.take((copy) => load(copy, deadline.signal, beforeLoad, beforeCommit))
    await report('release')
  } catch (cause) {
    if (!isCommitting) throw deadline.signal.aborted ? deadline.signal.reason : cause
    const message = `Tenant "${record.id}" has either all its old rows or all the restored ones: ${explain(cause)}. Run the restore again.`
    throw new Unfinished(message, { cause })
  } finally {
    disarm()
    await (hold?.end() ?? endHold(transfer, record.id)).catch((error: unknown) =>
      transfer.warn(`Could not end the hold on requests, which lapses in a few seconds: ${explain(error)}`),
    )
  }
  return { rows, heldMs: Math.round(performance.now() - started) }
}
