import postgres from 'postgres'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { isLockFailure } from '../../../postgres/sqlstates.js'

/** Postgres refused the statement for what it says or finds, and not for a lock, a cancel or a lack of resources. */
export const isRefusal = (error: unknown): error is postgres.PostgresError =>
  error instanceof postgres.PostgresError && !/^(?:08|40|53|57|58)/.test(error.code) && !isLockFailure(error)

/** Runs statements within a transaction. If Postgres refuses one, all are undone, and this gives the error. */
export async function tryRunning(session: AdminSession, statements: readonly string[]) {
  try {
    await session.run(['savepoint tried', ...statements, 'release tried'])
    return undefined
  } catch (error) {
    if (!isRefusal(error)) throw error
    await session.run(['rollback to tried', 'release tried'])
    return error
  }
}
