import { unlessAborted } from '../../../async.js'
import { samePlace } from '../../../config/conflicts/database-parts.js'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { explain } from '../../../postgres/sqlstates.js'
import { closeFence, openFence } from '../fence/fence.js'
import { endHold, type Hold, startHold } from '../hold.js'
import type { Transfer } from '../transfer.js'
import { Unfinished } from '../transfer.js'
import type { MovePlan } from './move-plan.js'

export interface CutOverSteps {
  /** The session whose locks keep other moves and migrations out. */
  holder: AdminSession
  /** Makes the new place equal to the fenced one, and gives the number of rows. The hold lasts as long as this does. */
  copy(deadline: AbortSignal): Promise<number>
  /** Notes at the old place that from now on it may be the older of the two. */
  depart(deadline: AbortSignal): Promise<void>
  /** Opens the new place, once the record leads there. */
  arrive(): Promise<void>
}

/** The part of a move during which requests wait. It rejects with `Unfinished` unless the tenant serves where it was. */
export async function cutOver(transfer: Transfer, plan: MovePlan, holdMs: number, steps: CutOverSteps) {
  const { sessions, signal, report } = transfer
  const { from } = plan
  const unfinished = (what: string) => (cause: unknown) => {
    const advice = 'Run the same move again to finish it, or "tenantry doctor" to see how it stands.'
    throw new Unfinished(`Tenant "${from.id}" ${what}: ${explain(cause)}. ${advice}`, { cause })
  }

  await report('hold')
  signal?.throwIfAborted()
  const started = performance.now()
  const deadline = new AbortController()
  let waitingFor = 'a transaction of the tenant to end'
  const expire = () =>
    deadline.abort(
      new ProvisioningFailed(
        `After the holdMs of ${holdMs} it was still waiting for ${waitingFor}, so the move was undone and the tenant serves from where it was. Try again, with a longer holdMs (--hold) if need be.`,
      ),
    )
  const abort = () => deadline.abort(signal?.reason)
  const timer = setTimeout(expire, holdMs)
  signal?.addEventListener('abort', abort)

  let hold: Hold | undefined
  let rows: number
  try {
    hold = await startHold(transfer, from, holdMs)
    await unlessAborted(report('fence'), deadline.signal)
    await sessions.open({ record: from, signal: deadline.signal }, closeFence)
    waitingFor = 'the copy'
    rows = await steps.copy(deadline.signal)
    await unlessAborted(report('switch'), deadline.signal)
    await steps.depart(deadline.signal)
    deadline.signal.throwIfAborted()
    await switchRecord(transfer, plan, hold, steps.holder, unfinished('is fenced, and may or may not have moved'))
  } catch (error) {
    if (error instanceof Unfinished) throw error
    await sessions.open({ record: from }, openFence).catch(unfinished('was not moved, and is still fenced'))
    await (hold?.end() ?? endHold(transfer, from.id)).catch(unfinished('was not moved, and may still be held'))
    throw deadline.signal.aborted ? deadline.signal.reason : error
  } finally {
    clearTimeout(timer)
    signal?.removeEventListener('abort', abort)
  }

  await report('release')
  await steps.arrive().catch(unfinished('has moved, but its new place may not be open'))
  await hold.end().catch(unfinished('has moved, but may still be held'))
  return { rows, heldMs: Math.round(performance.now() - started) }
}

async function switchRecord(
  { directory }: Transfer,
  { from, to, changes }: MovePlan,
  hold: Hold,
  holder: AdminSession,
  onDoubt: (cause: unknown) => never,
): Promise<void> {
  let isWriting = false
  try {
    await hold.switchTo(changes, async (next, current) => {
      if (!samePlace(current, from) || !samePlace(next, to)) {
        throw new ProvisioningFailed("The tenant's record was changed during the move. Try again.")
      }
      // With this connection its locks would be gone, and another run might have opened the fence.
      await holder.query('select')
      isWriting = true
    })
  } catch (error) {
    if (!isWriting) throw error
    // The store may have taken the change although it failed to say so. A second write comes after the first.
    const stored = await directory.update(from.id, {}).catch(onDoubt)
    if (!samePlace(stored, to)) throw error
  }
}
