import { setTimeout as sleep } from 'node:timers/promises'
import type { TenantRecord } from '../../config/types.js'
import type { TenantChanges, UpdateCheck } from '../../stores/directory.js'
import { loggable } from '../../stores/outage.js'
import { timings } from '../../timings.js'
import type { Wiring } from '../types.js'

export interface Hold {
  /** Resolves when every process that follows the store has heard of the hold. */
  heard(): Promise<void>
  /** For how much longer it is renewed. */
  leftMs(): number
  /** Writes the new place to the store. Requests stay held. */
  switchTo(changes: TenantChanges, check: UpdateCheck): Promise<TenantRecord>
  /** Lets requests go on, at the place that the record now gives. */
  end(): Promise<void>
}

/**
 * Tells every process to hold the tenant's new requests and jobs, and gives the work under way a moment to end. The hold
 * is stored for a few seconds at a time, so that it ends soon after a mover that is killed.
 */
export async function startHold({ directory, log }: Wiring, { id }: TenantRecord, holdMs: number): Promise<Hold> {
  const { moves } = directory
  if (moves.isSilent) {
    log.warn(
      { tenantId: id },
      'The store has no watch method, so other processes may read the old copy for up to 30 seconds after this move. Their writes are safe. Add watch to the store, or call tenancy.reload() in each process.',
    )
  }
  const lapsesAt = performance.now() + holdMs + timings.holdOvertimeMs
  const end = await keepStored(log, id, (ms) => moves.hold(id, ms), lapsesAt)
  const heardByAllAt = performance.now() + moves.noticeMs
  const heard = () => sleep(Math.max(0, heardByAllAt - performance.now()))
  await sleep(Math.min(moves.noticeMs, holdMs / 4))
  return {
    heard,
    leftMs: () => lapsesAt - performance.now(),
    async switchTo(changes, check) {
      // A process that has not heard of the hold by the switch would go on reading the old copy.
      if (performance.now() < heardByAllAt) await heard()
      return directory.update(id, changes, check)
    },
    end,
  }
}

/** Tells every process that the tenant is being moved, for as long as `fn` runs. No request waits for that. */
export async function withNotice<T>(
  { directory, log }: Wiring,
  { id }: TenantRecord,
  fn: () => Promise<T>,
): Promise<T> {
  const end = await keepStored(log, id, (ms) => directory.moves.announce(id, ms), Number.POSITIVE_INFINITY)
  // A notice that can't be ended lapses in a few seconds.
  return fn().finally(() => end().catch(() => {}))
}

/** Stores a hold or a notice, and renews it until `deadline` at most. Gives the function that ends it. */
async function keepStored(log: Wiring['log'], id: string, write: (ms: number) => Promise<void>, deadline: number) {
  const store = () => write(Math.max(0, Math.min(timings.holdLifeMs, deadline - performance.now())))
  await store()

  let isEnded = false
  let renewing: Promise<void> | undefined
  const renewal = setTimeout(async () => {
    renewing = store().catch((error: unknown) =>
      log.warn(
        { tenantId: id, err: loggable(error) },
        'Could not renew the word to other processes that the tenant is held or moving',
      ),
    )
    await renewing
    if (!isEnded && performance.now() < deadline) renewal.refresh()
  }, timings.holdRenewMs).unref()

  return async () => {
    isEnded = true
    clearTimeout(renewal)
    // A renewal that arrived after the end would hold the tenant again.
    await renewing
    return write(0)
  }
}

/** Ends the hold and the notice that a killed mover left. It does nothing if there are none. */
export async function endHold({ directory }: Wiring, id: string): Promise<void> {
  await directory.moves.hold(id, 0)
  await directory.moves.announce(id, 0)
}
