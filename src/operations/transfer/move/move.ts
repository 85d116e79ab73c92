import { samePlace } from '../../../config/conflicts/database-parts.js'
import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { atPlace, withSession } from '../../../postgres/admin-session.js'
import type { MoveOptions, TenantPlace } from '../../transfer-types.js'
import { nameOf } from '../fence/address.js'
import { type Mark, readMark } from '../fence/mark.js'
import { endHold } from '../hold.js'
import { checkReplaceable, inspectPlace } from '../new-place.js'
import { withTenantLock } from '../place/tenant-lock.js'
import type { Transfer } from '../transfer.js'
import { carryOut } from './carry-out.js'
import { checkRoute } from './checks.js'
import { estimateMove } from './estimate.js'
import { type Route, routeOf } from './move-plan.js'
import { markOldCopy, settleIn } from './settle.js'

/*
 * A move builds the new place and installs an open fence while the tenant serves, and then cuts over: hold, close the
 * fence, copy and compare, switch the record, release. The record alone says where the tenant lives. The marks at both
 * ends say how far a move came, so a later run can go on from wherever a killed one stopped:
 *
 *   record  old place        new place  what a run does
 *   old     none or leaving  arriving   copies again; if that fails, or no new place is named, opens the fence
 *   new     leaving, moved   arriving   opens the new place; the old one stays fenced
 *   old     moved            either     cut off at the switch, or the record was put back: switches it, and copies nothing
 */
export const DEFAULT_HOLD_MS = 30_000
const NOTHING_COPIED = { rows: 0, heldMs: 0 }

export async function moveTenant(transfer: Transfer, record: TenantRecord, place: TenantPlace, options: MoveOptions) {
  const { from } = await routeOf(transfer, record, place)
  return withTenantLock(transfer.databases, from, async (holder) => {
    const route = await routeOf(transfer, from, place)
    if (!samePlace(route.from, from)) throw new ProvisioningFailed('Another command moved it meanwhile. Try again.')
    const mark = await withSession(transfer.databases, from, transfer.signal, readMark)
    if (mark?.state === 'moved') return followEarlierMove(transfer, route, mark, options)
    const isUnsettled = mark !== undefined && mark.state !== 'home'
    const settle = async () => {
      if (!isUnsettled || options.dryRun) return
      await settleIn(transfer, route.from, mark)
      await endHold(transfer, from.id)
    }

    if (samePlace(route.to, route.from)) {
      await settle()
      if (!options.dryRun)
        await transfer.directory.update(from.id, route.changes).then(() => endHold(transfer, from.id))
      return NOTHING_COPIED
    }
    // The tenant serves again while this run builds, and whether or not it gets any further.
    await settle()
    const newPlace = await inspectPlace(transfer, route.to, await transfer.directory.list())
    await checkRoute(transfer, route, newPlace)
    checkReplaceable(newPlace, ['arriving', 'leaving', 'moved'])
    if (transfer.directory.moves.forgetsRecords) {
      transfer.warn(
        `The tenants come from an object, so the new place of "${from.id}" is kept in this process alone. Put it in that object too, or the next process reads the old copy.`,
      )
    }
    const holdMs = options.holdMs ?? DEFAULT_HOLD_MS
    if (!options.dryRun) return carryOut(transfer, route, newPlace, holder, mark, holdMs)
    const estimate = await estimateMove(transfer, route, newPlace)
    if (estimate.heldMs > holdMs) transfer.warn(`The hold would probably pass the holdMs (--hold) of ${holdMs}.`)
    return estimate
  })
}

/** The record leads to an old copy, as after a restore of the store. Copying from it would lose every later write. */
async function followEarlierMove(transfer: Transfer, route: Route, mark: Mark, { dryRun }: MoveOptions) {
  const there = samePlace(route.to, route.from) ? undefined : await atPlace(transfer.databases, route.to, readMark)
  if (there === undefined || there.move !== mark.move || !['arriving', 'home'].includes(there.state)) {
    const where = mark.to ? quote(nameOf(mark.to), 400) : 'another place'
    throw new ProvisioningFailed(
      `Its record leads to an old, fenced copy: the tenant was moved to ${where} at ${quote(mark.since)}. Point the record at where the tenant is now, with update or with that same move.`,
    )
  }
  if (dryRun) return NOTHING_COPIED
  await transfer.directory.update(route.from.id, route.changes)
  await markOldCopy(transfer, route.from, { move: mark.move, to: mark.to, left: mark.left })
  await settleIn(transfer, route.to, there)
  await endHold(transfer, route.from.id)
  return NOTHING_COPIED
}
