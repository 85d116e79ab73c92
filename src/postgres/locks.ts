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

/**
 * For the start of a transaction whose last try could not get a lock. Autovacuum gives a table up only for a session that
 * has waited for `deadlock_timeout`, which is longer than tenants may queue behind us. So this waits for autovacuum's own
 * lock, behind which no reader or writer queues, and keeps it. Only a worker has no user. One that prevents a wraparound
 * does not give way.
 */
export const PAST_AUTOVACUUM = `do $$ declare vacuumed regclass; earlier text := current_setting('lock_timeout'); begin
  for vacuumed in
    select relation from pg_locks join pg_stat_activity using (pid) join pg_class c on c.oid = relation
    where usesysid is null and datname = current_database() and mode = 'ShareUpdateExclusiveLock' and granted
      and relkind = 'r' and pg_has_role(relowner, 'usage') and c.oid >= 16384
  loop
    begin
      perform set_config('lock_timeout', (setting::int + 500)::text, true) from pg_settings where name = 'deadlock_timeout';
      execute format('lock table only %s in share update exclusive mode', vacuumed);
    exception when lock_not_available or insufficient_privilege or undefined_table then null;
    end;
  end loop;
  perform set_config('lock_timeout', earlier, true);
end $$`

/** Runs `attempt` again, after a pause in which the queued queries get through, while it fails for want of a lock. */
export function retryingLocks<T>(attempt: (isRetry: boolean) => Promise<T>): Promise<T> {
  let count = 0
  return retrying(() => attempt(count++ > 0), {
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
