import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs, retrying, unlessAborted } from '../../../async.js'
import { samePlace } from '../../../config/conflicts/database-parts.js'
import { ProvisioningFailed } from '../../../errors.js'
import { explain, isLockFailure } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'
import { closeFence } from '../fence/fence.js'
import { type Hold, startHold } from '../hold.js'
import type { Transfer } from '../transfer.js'
import { Unfinished } from '../transfer.js'
import { isPassing, type LiveCopy } from './live-copy.js'
import type { MovePlan } from './move-plan.js'

/** Each try at the cut-over may take this many times as long as the one before. */
const RISE = 3
/** The catch-up has stalled after this many rounds that were no quicker than its best, by this factor. */
const STALLED_ROUNDS = 3
const QUICKER = 0.8

export interface CutOverSteps {
  /** Rejects if a connection was lost whose locks keep other operations out. The server may have lost data with it. */
  confirmLocks(): Promise<void>
  copy: LiveCopy
  /** Notes at the old place that from now on it may be the older of the two. */
  depart(deadline: AbortSignal): Promise<void>
  /** Opens the new place, once the record leads there. */
  arrive(): Promise<void>
  /** Notes at the old place that it is an old copy, for processes that have missed the switch. */
  leave(): Promise<void>
  /** Lets the tenant write at the old place again. */
  reopen(): Promise<void>
}

/** A try that met one of its limits. */
class TooSlow extends Error {
  constructor(readonly waitingFor: string) {
    super(`It was still waiting for ${waitingFor}.`)
  }
}

const WRITERS = 'a transaction of the tenant to end'
const LAST_ROUND = "the tenant's last changes to be carried over"

/**
 * Catches up, pauses the tenant for a last round, and switches its record. The first try is short. After one that is too
 * slow the tenant goes on, and the next may take longer, up to `holdMs`. Gives the longest pause. It rejects with
 * `Unfinished` unless the tenant serves where it was.
 */
export async function cutOver(transfer: Transfer, plan: MovePlan, holdMs: number, steps: CutOverSteps) {
  const pauses: number[] = []
  for (let tries = 1, scale = 1; ; tries++, scale *= RISE) {
    await catchUp(steps.copy, holdMs)
    await steps.copy.refreshViews()
    const writersMs = Math.min(timings.moveWritersMs * scale, holdMs)
    const limits = { holdMs, writersMs, totalMs: timings.movePauseMs * scale, pauses }
    const setback = await tryCutOver(transfer, plan, steps, limits)
    if (setback === undefined) return Math.max(1, Math.round(Math.max(...pauses)))
    if (writersMs === holdMs) throw setback instanceof TooSlow ? pastHold(holdMs, setback.waitingFor) : setback
    await unlessAborted(sleep(backOffMs(timings.moveRetryBackOff, tries)), transfer.signal)
  }
}

const pastHold = (holdMs: number, waitingFor: string) =>
  new ProvisioningFailed(
    `After the holdMs of ${holdMs} it was still waiting for ${waitingFor}, so the move was undone and the tenant serves from where it was. Try again, with a longer holdMs (--hold) if need be.`,
  )

/** Runs rounds until one is quick or they get no quicker, and gives how long the last took. */
async function catchUp(copy: LiveCopy, holdMs: number): Promise<number> {
  for (let best = Number.POSITIVE_INFINITY, stalled = 0; ; ) {
    const { ms, changes } = await copy.advance()
    if (ms <= timings.moveQuickRoundMs || changes === 0) return ms
    stalled = ms < best * QUICKER ? 0 : stalled + 1
    best = Math.min(best, ms)
    if (stalled < STALLED_ROUNDS) continue
    if (ms <= holdMs) return ms
    throw new ProvisioningFailed(
      `It writes faster than the move can catch up: the last ${changes} changes took ${Math.round(ms)} ms to carry over, and holdMs is ${holdMs}. It serves from where it was. Try again when it writes less, or with a longer holdMs (--hold).`,
    )
  }
}

interface Limits {
  holdMs: number
  /** How long the tenant's open transactions get to end. */
  writersMs: number
  /** How long that and the last round may take together. */
  totalMs: number
  /** Takes the length of the pause, however it ends. */
  pauses: number[]
}

/** Gives nothing once the tenant has moved, or the reason why it serves where it was and another try may do better. */
async function tryCutOver(transfer: Transfer, plan: MovePlan, steps: CutOverSteps, limits: Limits): Promise<unknown> {
  const { signal, report } = transfer
  const { holdMs, writersMs, totalMs } = limits
  const unfinished = (what: string) => (cause: unknown) => {
    const advice = 'Run the same move again to finish it, or "tenantry doctor" to see how it stands.'
    throw new Unfinished(`Tenant "${plan.from.id}" ${what}: ${explain(cause)}. ${advice}`, { cause })
  }
  const deadline = new AbortController()
  const abort = () => deadline.abort(signal?.reason)
  let waitingFor = 'onProgress'
  let timer: NodeJS.Timeout | undefined
  const allow = (ms: number, error: () => Error) => {
    clearTimeout(timer)
    timer = setTimeout(() => deadline.abort(error()), Math.max(0, ms))
  }
  const giveUp = () => pastHold(holdMs, waitingFor)
  let pausedAt: number | undefined
  let mayTryAgain = false
  const endPause = () => pausedAt !== undefined && limits.pauses.push(performance.now() - pausedAt)

  await report('hold')
  signal?.throwIfAborted()
  // Processes of release 0.2 check no fence before a read, so they are held. Later ones go on until the fence closes.
  const hold = await startHold(transfer, plan.from, holdMs)
  signal?.addEventListener('abort', abort)
  try {
    try {
      await hold.heard()
      const roundMs = await catchUp(steps.copy, holdMs)
      allow(holdMs, giveUp)
      await unlessAborted(report('fence'), deadline.signal)
      clearTimeout(timer)
      mayTryAgain = true
      await steps.copy.finish({
        signal: deadline.signal,
        async begin(source) {
          // A mover that has lost its locks must not stop a tenant that another run may be moving.
          await steps.confirmLocks()
          waitingFor = WRITERS
          pausedAt = performance.now()
          // A limit that the last round is known to pass would pause the tenant for nothing.
          allow(
            Math.min(Math.max(totalMs, writersMs + 2 * roundMs), holdMs, hold.leftMs()),
            () => new TooSlow(waitingFor),
          )
          await closeFence(source, writersMs).catch((error: unknown) => {
            throw isLockFailure(error) ? new TooSlow(WRITERS) : error
          })
          waitingFor = LAST_ROUND
        },
        // Finishing is now quicker than another try, which the mark would also take for a finished one.
        settle() {
          deadline.signal.throwIfAborted()
          mayTryAgain = false
          allow(Math.min(holdMs - (performance.now() - (pausedAt ?? 0)), hold.leftMs()), giveUp)
        },
      })
      waitingFor = 'the switch'
      await unlessAborted(report('switch'), deadline.signal)
      await steps.depart(deadline.signal)
      deadline.signal.throwIfAborted()
      await switchRecord(
        transfer,
        plan,
        hold,
        steps.confirmLocks,
        unfinished('is fenced, and may or may not have moved'),
      )
    } catch (error) {
      if (error instanceof Unfinished) throw error
      const cause = deadline.signal.aborted ? deadline.signal.reason : error
      if (pausedAt !== undefined)
        await persistently(steps.reopen).catch(unfinished('was not moved, and may still be fenced'))
      endPause()
      if (mayTryAgain && (cause instanceof TooSlow || isPassing(cause))) return cause
      throw cause
    }
    await report('release')
    await persistently(steps.arrive).catch(unfinished('has moved, but its new place may not be open'))
    endPause()
    await steps.leave()
    return undefined
  } finally {
    clearTimeout(timer)
    signal?.removeEventListener('abort', abort)
    // The fence keeps the data safe, whatever became of the move. A hold that can't be ended lapses in a few seconds.
    await hold.end().catch((error: unknown) => transfer.warn(`Could not end the hold on requests: ${explain(error)}`))
  }
}

/** For a step without which the tenant can't write. Its database may be out of reach for just a moment. */
const persistently = (step: () => Promise<void>) =>
  retrying(step, {
    backOff: timings.moveRetryBackOff,
    again: (_error, _failures, elapsedMs) => elapsedMs < timings.moveReopenMs,
  })

async function switchRecord(
  { directory }: Transfer,
  { from, to, changes }: MovePlan,
  hold: Hold,
  confirmLocks: () => Promise<void>,
  onDoubt: (cause: unknown) => never,
): Promise<void> {
  let isWriting = false
  try {
    await hold.switchTo(changes, async (next, current) => {
      if (!samePlace(current, from) || !samePlace(next, to)) {
        throw new ProvisioningFailed("The tenant's record was changed during the move. Try again.")
      }
      await confirmLocks()
      isWriting = true
    })
  } catch (error) {
    if (!isWriting) throw error
    // The store may have taken the change although it failed to say so. A second write comes after the first.
    const stored = await directory.update(from.id, {}).catch(onDoubt)
    if (!samePlace(stored, to)) throw error
  }
}
