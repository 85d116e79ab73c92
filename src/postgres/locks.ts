import { createHash } from 'node:crypto'
import type { Sql, TransactionSql } from 'postgres'
import { retrying } from '../async.js'
import { timings } from '../timings.js'
import { LOCK_CLASS } from './markers.js'
import type { Queries } from './select.js'
import { explain, hasCode, isLockFailure } from './sqlstates.js'

/** The arguments of an advisory lock on `name`. */
export const lockKey = (kind: keyof typeof LOCK_CLASS, name: string) =>
  `${LOCK_CLASS[kind]}, (${createHash('sha256').update(name).digest().readInt32BE()})::int`

/** Holds, until the transaction ends, the right to change the ledgers in `schema` and what they describe. */
export async function lockLedger(tx: Queries, schema: string): Promise<void> {
  await tx.unsafe(`select pg_advisory_xact_lock(${lockKey('ledger', schema)})`)
}

/**
 * A transaction with the connection's own settings, as a user's SQL expects them. It is at read committed whatever the
 * server's default, so that what is read after a lock is what its last holder wrote.
 */
export async function inTransaction<T>(sql: Sql, fn: (tx: TransactionSql) => Promise<T>): Promise<T> {
  const { result } = await sql.begin('isolation level read committed', async (tx) => ({ result: await fn(tx) }))
  return result
}

/** Bounds each wait for a lock in this transaction. Every query on a table queues behind DDL that waits for it. */
export async function limitLockWaits(tx: Queries, lockTimeoutMs: number): Promise<void> {
  await tx`select set_config('lock_timeout', ${String(lockTimeoutMs)}, true)`
}

/** Runs `attempt` again, after a pause in which the queued queries get through, while it fails for want of a lock. */
export function retryingLocks<T>(attempt: () => Promise<T>): Promise<T> {
  return retrying(attempt, {
    backOff: timings.lockBackOff,
    again(error, tries, elapsedMs) {
      const hasTime = elapsedMs <= timings.migrationRetryMs
      if (isLockFailure(error) && !hasTime) throw gaveUp(error, tries)
      return hasTime && (isLockFailure(error) || isCatalogRace(error, tries))
    },
  })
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
