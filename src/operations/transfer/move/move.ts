import { samePlace } from '../../../config/conflicts/database-parts.js'
import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { type AdminSession, atPlace } from '../../../postgres/admin-session.js'
import type { MoveOptions, TenantPlace } from '../../move-types.js'
import { withTenantLock } from '../../operation.js'
import { checkEmpty } from '../../provisioning/provision.js'
import { copiesOf, type Mark, nameOf, readMark } from '../fence/mark.js'
import { endHold } from '../hold.js'
import { rehearse } from '../load/destination.js'
import { checkReplaceable, EMPTY_PLACE_ADVICE, inspectPlace, type NewPlace } from '../new-place.js'
import { withSource } from '../snapshot.js'
import type { Transfer } from '../transfer.js'
import { carryOut } from './carry-out.js'
import { checkPlan, type MovePlan, planMove } from './move-plan.js'
import { markOldCopy, removeOldLog, settleIn } from './settle-in.js'

/*
 * A move builds the new place, installs an open fence and a log of changes, and copies while the tenant serves. It
 * catches up in rounds, and then cuts over: close the fence, carry the last changes, switch the record. The record alone
 * says where the tenant lives. The marks at both ends say how far a move came, so a later run can go on from wherever a
 * killed one stopped:
 *
 *   record  old place        new place  what a run does
 *   old     none or leaving  arriving   copies again; if that fails, or no new place is named, opens the fence
 *   new     leaving, moved   arriving   opens the new place; the old one stays fenced
 *   old     moved            either     cut off at the switch, or the record was put back: switches it, and copies nothing
 */
export const DEFAULT_HOLD_MS = 30_000
const NOTHING_COPIED = { rows: 0, heldMs: 0 }

export async function moveTenant(transfer: Transfer, record: TenantRecord, place: TenantPlace, options: MoveOptions) {
  const { from } = await planMove(transfer, record, place)
  return withTenantLock(transfer.sessions, from, async (holder) => {
    const plan = await planMove(transfer, from, place)
    if (!samePlace(plan.from, from)) throw new ProvisioningFailed('Another command moved it meanwhile. Try again.')
    const mark = await transfer.sessions.open({ record: from, signal: transfer.signal }, readMark)
    if (mark?.state === 'moved') return followEarlierMove(transfer, plan, mark, options)
    const isUnsettled = mark !== undefined && mark.state !== 'home'
    // A move that was cut off may have left rows at its new place.
    const left = mark === undefined ? [] : copiesOf(mark)
    const settle = async () => {
      if (!isUnsettled || options.dryRun) return
      await settleIn(transfer, plan.from, { move: mark.state === 'leaving' ? undefined : mark.move, left })
      await endHold(transfer, from.id)
    }

    if (samePlace(plan.to, plan.from)) {
      await settle()
      if (!options.dryRun) await transfer.directory.update(from.id, plan.changes).then(() => endHold(transfer, from.id))
      return NOTHING_COPIED
    }
    // The tenant serves again while this run builds, and whether or not it gets any further.
    await settle()
    const newPlace = await inspectPlace(transfer, plan.to, await transfer.directory.list())
    await checkPlan(transfer, plan, newPlace)
    checkReplaceable(newPlace, ['arriving', 'leaving', 'moved'])
    if (transfer.directory.moves.forgetsRecords) {
      transfer.warn(
        `The tenants come from an object, so the new place of "${from.id}" is kept in this process alone. Put it in that object too, or the next process reads the old copy.`,
      )
    }
    const holdMs = options.holdMs ?? DEFAULT_HOLD_MS
    if (!options.dryRun) return carryOut(transfer, plan, newPlace, holder, left, holdMs)
    const estimate = await estimateMove(transfer, plan, newPlace)
    if (estimate.heldMs > holdMs) transfer.warn(`The pause would probably pass the holdMs (--hold) of ${holdMs}.`)
    return estimate
  })
}

/** The record leads to an old copy, as after a restore of the store. Copying from it would lose every later write. */
async function followEarlierMove(transfer: Transfer, plan: MovePlan, mark: Mark, { dryRun }: MoveOptions) {
  const there = samePlace(plan.to, plan.from) ? undefined : await atPlace(transfer.sessions, plan.to, readMark)
  if (there === undefined || there.move !== mark.move || !['arriving', 'home'].includes(there.state)) {
    const where = mark.to ? quote(nameOf(mark.to), 400) : 'another place'
    throw new ProvisioningFailed(
      `Its record leads to an old, fenced copy: the tenant was moved to ${where} at ${quote(mark.since)}. Point the record at where the tenant is now, with update or with that same move.`,
    )
  }
  if (dryRun) return NOTHING_COPIED
  await transfer.directory.update(plan.from.id, plan.changes)
  await markOldCopy(transfer, plan.from, { move: mark.move, to: mark.to, left: mark.left })
  await settleIn(transfer, plan.to, there)
  await endHold(transfer, plan.from.id)
  await removeOldLog(transfer, plan.from)
  return NOTHING_COPIED
}

/** What the copy takes as a multiple of the time to checksum the rows, by the new isolation, and what it takes besides. */
const TIMES_THE_CHECKSUM = { database: 13, schema: 13, row: 40 }
/** What the pause takes: round trips to the two servers, and time for the store and for each table. */
const PAUSE_ROUND_TRIPS = 40
const PAUSE_FIXED_MS = 40
const PAUSE_PER_TABLE_MS = 0.5

/** A dry run. It reads the tenant's rows once, and judges the copy by how long that takes on these servers. */
async function estimateMove(transfer: Transfer, { from, to }: MovePlan, place: NewPlace) {
  if (place.hasDatabase && place.mark === undefined)
    await checkEmpty(transfer, to, { files: transfer.files, advice: EMPTY_PLACE_ADVICE })
  const here = await transfer.sessions.open({ record: from }, roundTripMs)
  const there = place.hasDatabase ? await transfer.sessions.open({ record: to }, roundTripMs) : here
  const pauseMs = PAUSE_FIXED_MS + (PAUSE_ROUND_TRIPS * (here + there)) / 2
  return withSource(transfer, from, { withShared: true }, (takeSnapshot) =>
    takeSnapshot(async (copy) => {
      await rehearse(transfer, to, copy)
      const tables = copy.tables.filter(({ isShared }) => !isShared || to.isolation !== 'row')
      const started = performance.now()
      let rows = 0
      for (const table of tables) rows += (await copy.digest(table)).rows
      const copyMs = (performance.now() - started) * TIMES_THE_CHECKSUM[to.isolation]
      return { rows, copyMs: Math.ceil(copyMs), heldMs: Math.round(pauseMs + PAUSE_PER_TABLE_MS * tables.length) }
    }),
  )
}

/** The quickest of a few. */
async function roundTripMs(session: AdminSession): Promise<number> {
  let least = Number.POSITIVE_INFINITY
  for (let count = 0; count < 3; count++) {
    const started = performance.now()
    await session.query('select')
    least = Math.min(least, performance.now() - started)
  }
  return least
}
