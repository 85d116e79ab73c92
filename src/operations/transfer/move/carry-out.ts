import { randomUUID } from 'node:crypto'
import { ConfigInvalid, ProvisioningFailed } from '../../../errors.js'
import { type AdminSession, atPlace } from '../../../postgres/admin-session.js'
import { explain, isLockFailure } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'
import { type Turn, takeTurn } from '../../turns.js'
import { claimPlace } from '../fence/claim.js'
import { installFence, openFence } from '../fence/fence.js'
import { type Address, addressOf, leadsTo, readMark, writeMark } from '../fence/mark.js'
import { withNotice } from '../hold.js'
import { type Destination, rehearse, withDestination } from '../load/destination.js'
import { abandonPlace, buildPlace, type NewPlace } from '../new-place.js'
import { type TakeLiveSnapshot, withSource } from '../snapshot.js'
import type { Transfer } from '../transfer.js'
import { leftBehind, Unfinished } from '../transfer.js'
import { withLease } from './change-log.js'
import { cutOver } from './cut-over.js'
import { LiveCopy } from './live-copy.js'
import { type MovePlan, planMove } from './move-plan.js'
import { markOldCopy, removeOldLog, settleIn } from './settle-in.js'

/** The steps of a move that has passed its checks. `leftBefore` is where the tenant's earlier moves left copies. */
export async function carryOut(
  transfer: Transfer,
  plan: MovePlan,
  place: NewPlace,
  holder: AdminSession,
  leftBefore: Address[],
  holdMs: number,
) {
  const { sessions, signal } = transfer
  const { from, to } = plan
  const move = randomUUID()
  const leftElsewhere = leftBefore.filter((address) => !leadsTo(address, to, place.mark))
  const left = [...leftElsewhere, { ...addressOf(from), move }]
  const leaving = { move, to: addressOf(to), left: leftBefore }
  let isLeaving = false
  let isSwitched = false
  let turnThere: Turn | undefined

  const claim = (session: AdminSession) => claimPlace(session, { move, left })
  // The store refuses a place that another tenant has got, or is being created at, since the move began.
  const checkStillFree = () => planMove(transfer, from, plan.changes)
  // After a mover has lost its locks, another run may have taken over both places.
  const isOurs = async (session: AdminSession) => (await readMark(session))?.move === move

  async function copyAndSwitch(takeSnapshot: TakeLiveSnapshot, destination: Destination) {
    // No sooner, since building a place in the same database may need this lock too.
    await lockMigrations(holder, 'where the tenant is')
    isLeaving = true
    await sessions.open({ record: from, signal }, (session) => writeMark(session, { state: 'leaving', ...leaving }))
    // Each round needs this lock, and would wait for ever for a move the other way.
    await sessions.open({ record: to, signal }, (session) =>
      session.transaction(() => lockMigrations(session, 'at the new place')),
    )
    await checkStillFree()
    // From the switch on, other operations look for the tenant's lock at the new place.
    turnThere = await takeTurn(transfer, to, { givesWayBelow: 4 })
    const copy = new LiveCopy(transfer, plan, move, holdMs, takeSnapshot, destination)
    const switchOver = () =>
      cutOver(transfer, plan, holdMs, {
        copy,
        async confirmLocks() {
          await Promise.all([holder.query('select'), turnThere?.confirm()])
        },
        depart: (deadline) =>
          sessions.open({ record: from, signal: deadline }, (session) =>
            writeMark(session, { state: 'leaving', isCopied: true, ...leaving }),
          ),
        async arrive() {
          isSwitched = true
          await settleIn(transfer, to, { move, left }, { keepsTriggers: true })
        },
        leave: () => markOldCopy(transfer, from, leaving),
        reopen: () =>
          sessions.open({ record: from }, async (session) => {
            if (await isOurs(session)) await openFence(session)
          }),
      })
    const heldMs = await withNotice(transfer, from, () => withLease(holder, move, switchOver))
    await copy.refreshViews().catch((error: unknown) => {
      transfer.warn(`The materialized views lack the last changes before the move. Refresh them: ${explain(error)}`)
    })
    return { rows: copy.rows, heldMs }
  }

  async function undo(error: unknown): Promise<void> {
    await turnThere?.release()
    const isStillOurs = !isLeaving || (await sessions.open({ record: from }, isOurs))
    // If the store refused the place, it may be another tenant's by now.
    if (isStillOurs && !(error instanceof ConfigInvalid)) await abandonPlace(transfer, place)
    if (!isLeaving || !isStillOurs) return
    const hasCopy = await atPlace(sessions, to, isOurs).catch(() => true)
    await settleIn(transfer, from, { left: hasCopy ? [...leftElsewhere, { ...leaving.to, move }] : leftBefore })
  }

  await buildPlace(transfer, place, transfer.files)
  await checkStillFree()
  try {
    // Also after an abort, since only a place that is claimed is removed again.
    if (!place.mark) await sessions.open({ record: to }, claim)
    return await withSource(transfer, from, { withShared: true }, async (takeSnapshot) => {
      await takeSnapshot((copy) => rehearse(transfer, to, copy))
      if (place.mark) {
        await sessions.open({ record: to, signal }, async (session) => {
          await claim(session)
          // An old copy stays fenced until the switch, also in the tables that migrations have added since.
          if (place.mark?.isFenced) await installFence(session)
        })
      }
      return withDestination(transfer, to, (destination) => copyAndSwitch(takeSnapshot, destination))
    })
  } catch (error) {
    if (!isSwitched && !(error instanceof Unfinished))
      await undo(error).catch(leftBehind(transfer, from, "the move's triggers and its log"))
    throw error
  } finally {
    if (isSwitched) {
      await removeOldLog(transfer, from)
      await settleIn(transfer, to, { move, left }).catch(leftBehind(transfer, to, 'the open fence'))
    }
    await turnThere?.release()
  }
}

async function lockMigrations(session: AdminSession, where: string): Promise<void> {
  await session.query(`set local lock_timeout = ${timings.moveAwaitsMigrationMs}`)
  await session.lockLedger().catch((error: unknown) => {
    if (!isLockFailure(error)) throw error
    throw new ProvisioningFailed(`A migration or another transfer is running ${where}. Try again after it.`)
  })
}
