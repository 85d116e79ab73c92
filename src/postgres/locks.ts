import { setTimeout as sleep } from 'node:timers/promises'
import type { Queries } from '../operations/places/connection.js'
import { timings } from '../timings.js'
import { explain, hasCode } from './sqlstates.js'

export const LOCK_NOT_AVAILABLE = '55P03'
const DEADLOCK = '40P01'
const FIRST_PAUSE_MS = 200
const LONGEST_PAUSE_MS = 5000

/** Bounds each wait for a lock in this transaction. Every query on a table queues behind DDL that waits for it. */
export async function limitLockWaits(tx: Queries, lockTimeoutMs: number): Promise<void> {
  await tx`select set_config('lock_timeout', ${String(lockTimeoutMs)}, true)`
}

/** Runs `attempt` again, after a pause in which the queued queries get through, while it fails for want of a lock. */
export async function retryingLocks<T>(attempt: () => Promise<T>): Promise<T> {
  let firstFailure: number | undefined
  for (let tries = 1; ; tries++) {
    try {
      return await attempt()
    } catch (error) {
      const waited = hasCode(error, LOCK_NOT_AVAILABLE, DEADLOCK)
      if (!waited && !isCatalogRace(error, tries)) throw error
      firstFailure ??= performance.now()
      if (performance.now() - firstFailure > timings.migrationRetryMs) throw waited ? gaveUp(error, tries) : error
      const pause = Math.min(FIRST_PAUSE_MS * 2 ** (tries - 1), LONGEST_PAUSE_MS)
      await sleep(pause * (0.75 + Math.random() / 2))
    }
  }
}

/** Two targets changed the same role, database or shared object at once. The second try sees the first one's change. */
function isCatalogRace(error: unknown, tries: number): boolean {
  const message = explain(error)
  if (hasCode(error, 'XX000')) return /tuple concurrently (?:updated|deleted)/.test(message)
  return tries < 4 && hasCode(error, '23505') && /"pg_\w+_index"/.test(message)
}

const gaveUp = (cause: unknown, tries: number) =>
  new Error(
    `${explain(cause)}. Another transaction held a table through ${tries} tries in a minute. Find it in pg_stat_activity, end it or wait for it, and migrate again. lockTimeoutMs (--lock-timeout) sets how long each try waits.`,
    { cause },
  )
