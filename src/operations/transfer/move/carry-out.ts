import { randomUUID } from 'node:crypto'
import { ProvisioningFailed } from '../../../errors.js'
import { ledgerSchemaOf, lock } from '../../migrations/ledger.js'
import { addressOf, leadsTo } from '../fence/address.js'
import { installFence } from '../fence/fence.js'
import { type Mark, writeMark } from '../fence/mark.js'
import { rehearse, withDestination } from '../load/destination.js'
import { abandonPlace, buildPlace, markArriving, type NewPlace } from '../new-place.js'
import { deleteTenantRows } from '../place/delete-rows.js'
import { isLockFailure, type PlaceSession, withSession } from '../place/session.js'
import { leftBehind } from '../place/tidy-up.js'
import { Unfinished } from '../run-transfer.js'
import { withSource } from '../snapshot.js'
import type { Transfer } from '../transfer.js'
import { cutOver } from './cut-over.js'
import type { Route } from './route.js'
import { markOldCopy, settleIn } from './settle.js'

const MIGRATION_WAIT_MS = 10_000

/** The steps of a move that has passed its checks. `earlier` is the mark that the old place had before. */
export async function carryOut(
  transfer: Transfer,
  route: Route,
  place: NewPlace,
  holder: PlaceSession,
  earlier: Mark | undefined,
  holdMs: number,
) {
  const { databases, signal } = transfer
  const { from, to } = route
  const move = randomUUID()
  const leftBefore = earlier?.left ?? []
  const left = [...leftBefore.filter((address) => !leadsTo(address, to, place.mark)), { ...addressOf(from), move }]
  const leaving = { move, to: addressOf(to), left: leftBefore }
  let isSwitched = false

  await buildPlace(transfer, place, transfer.files)
  try {
    return await withSource(transfer, from, { withShared: true }, async (takeSnapshot) => {
      await takeSnapshot((copy) => rehearse(transfer, to, copy))
      await withSession(databases, to, signal, async (session) => {
        await markArriving(session, { move, left })
        // An old copy stays fenced until the switch, also in the tables that migrations have added since.
        if (place.mark?.isFenced) await installFence(session)
        if (place.mark && to.isolation === 'row') await deleteTenantRows(session)
      })
      return withDestination(transfer, to, async ({ load }) => {
        // No sooner, since building a place in the same database may need this lock too.
        await lockMigrations(holder)
        try {
          await withSession(databases, from, signal, async (session) => {
            await writeMark(session, { state: 'leaving', ...leaving })
            await installFence(session)
          })
          return await cutOver(transfer, route, holdMs, {
            holder,
            copy: (deadline) => takeSnapshot((copy) => load(copy, deadline), deadline),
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
    if (!isSwitched && !(error instanceof Unfinished)) await abandonPlace(transfer, place)
    throw error
  }
}

/** A move that waited here could wait for ever, for a move in the other direction. */
async function lockMigrations(holder: PlaceSession): Promise<void> {
  await holder.query(`set local lock_timeout = ${MIGRATION_WAIT_MS}`)
  await lock(holder.sql, ledgerSchemaOf(holder.record)).catch((error: unknown) => {
    if (!isLockFailure(error)) throw error
    throw new ProvisioningFailed('A migration or another move is running where the tenant is. Try again after it.')
  })
}
