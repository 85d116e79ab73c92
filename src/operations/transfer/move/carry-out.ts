import { randomUUID } from 'node:crypto'
import { ConfigInvalid, ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { isLockFailure } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'
import { claimPlace } from '../fence/claim.js'
import { installFence } from '../fence/fence.js'
import { addressOf, leadsTo, type Mark, writeMark } from '../fence/mark.js'
import { rehearse, withDestination } from '../load/destination.js'
import { abandonPlace, buildPlace, type NewPlace } from '../new-place.js'
import { deleteTenantRows } from '../place/delete-rows.js'
import { withSource } from '../snapshot.js'
import type { Transfer } from '../transfer.js'
import { leftBehind, Unfinished } from '../transfer.js'
import { cutOver } from './cut-over.js'
import { type MovePlan, planMove } from './move-plan.js'
import { markOldCopy, settleIn } from './settle-in.js'

/** The steps of a move that has passed its checks. `earlier` is the mark that the old place had before. */
export async function carryOut(
  transfer: Transfer,
  plan: MovePlan,
  place: NewPlace,
  holder: AdminSession,
  earlier: Mark | undefined,
  holdMs: number,
) {
  const { sessions, signal } = transfer
  const { from, to } = plan
  const move = randomUUID()
  const leftBefore = earlier?.left ?? []
  const left = [...leftBefore.filter((address) => !leadsTo(address, to, place.mark)), { ...addressOf(from), move }]
  const leaving = { move, to: addressOf(to), left: leftBefore }
  let isSwitched = false

  const claim = (session: AdminSession) => claimPlace(session, { move, left })
  // The store refuses a place that another tenant has got, or is being created at, since the move began.
  const checkStillFree = () => planMove(transfer, from, plan.changes)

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
          if (to.isolation === 'row') await deleteTenantRows(session)
        })
      }
      return withDestination(transfer, to, async ({ load }) => {
        // No sooner, since building a place in the same database may need this lock too.
        await lockMigrations(holder, 'where the tenant is')
        try {
          await sessions.open({ record: from, signal }, async (session) => {
            await writeMark(session, { state: 'leaving', ...leaving })
            await installFence(session)
          })
          // The load needs this lock, and requests should not be held while another move or a migration has it.
          await sessions.open({ record: to, signal }, (session) =>
            session.transaction(() => lockMigrations(session, 'at the new place')),
          )
          await checkStillFree()
          return await cutOver(transfer, plan, holdMs, {
            holder,
            copy: (deadline) => takeSnapshot((copy) => load(copy, deadline), deadline),
            depart: (deadline) =>
              sessions.open({ record: from, signal: deadline }, (session) =>
                writeMark(session, { state: 'leaving', isCopied: true, ...leaving }),
              ),
            async arrive() {
              isSwitched = true
              await markOldCopy(transfer, from, leaving)
              await settleIn(transfer, to, { move, left }, { keepsTriggers: true })
            },
          })
        } catch (error) {
          if (!(error instanceof Unfinished))
            await settleIn(transfer, from, { left: leftBefore }).catch(leftBehind(transfer, from, 'the open fence'))
          throw error
        } finally {
          if (isSwitched) await settleIn(transfer, to, { move, left }).catch(leftBehind(transfer, to, 'the open fence'))
        }
      })
    })
  } catch (error) {
    // If the store refused the place, it may be another tenant's by now.
    if (!isSwitched && !(error instanceof Unfinished || error instanceof ConfigInvalid))
      await abandonPlace(transfer, place)
    throw error
  }
}

async function lockMigrations(session: AdminSession, where: string): Promise<void> {
  await session.query(`set local lock_timeout = ${timings.moveAwaitsMigrationMs}`)
  await session.lockLedger().catch((error: unknown) => {
    if (!isLockFailure(error)) throw error
    throw new ProvisioningFailed(`A migration or another transfer is running ${where}. Try again after it.`)
  })
}
