import { setTimeout as sleep } from 'node:timers/promises'
import type { TenantRecord } from '../../config/types.js'
import type { TenantChanges, UpdateCheck } from '../../stores/directory.js'
import { loggable } from '../../stores/outage.js'
import { timings } from '../../timings.js'
import type { Wiring } from '../types.js'

export interface Hold {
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
  const deadline = performance.now() + holdMs + timings.holdOvertimeMs
  const store = () => moves.hold(id, Math.max(0, Math.min(timings.holdLifeMs, deadline - performance.now())))
  await store()
  const heardByAllAt = performance.now() + moves.noticeMs

  let isEnded = false
  let renewing: Promise<void> | undefined
  const renewal = setTimeout(async () => {
    renewing = store().catch((error: unknown) =>
      log.warn({ tenantId: id, err: loggable(error) }, "Could not renew the hold on the tenant's requests"),
    )
    await renewing
    if (!isEnded && performance.now() < deadline) renewal.refresh()
  }, timings.holdRenewMs).unref()

  await sleep(Math.min(moves.noticeMs, holdMs / 4))
  return {
    async switchTo(changes, check) {
      // A process that has not heard of the hold by the switch would go on reading the old copy.
      await sleep(Math.max(0, heardByAllAt - performance.now()))
      return directory.update(id, changes, check)
    },
    async end() {
      isEnded = true
      clearTimeout(renewal)
      // A renewal that arrived after the end would hold the tenant again.
      await renewing
      return moves.hold(id, 0)
    },
  }
}

/** Ends a hold that a killed mover left. It does nothing if there is none. */
export function endHold({ directory }: Wiring, id: string): Promise<void> {
  return directory.moves.hold(id, 0)
}
