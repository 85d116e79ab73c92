import { TenantUnavailable, UnitOfWorkRolledBack, withCause } from '../errors.js'

const DEEPEST_CAUSE = 8

/** A wait for a connection reached `acquireTimeoutMs`. */
export class WaitTimeout extends Error {}

export function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined
}

/** The message goes to HTTP clients, so it says nothing of the server. */
export function unavailable(tenantId: string, cause: unknown): Error {
  return withCause(new TenantUnavailable(`The database of tenant "${tenantId}" is unavailable. Try again.`), cause)
}

export function rolledBack(why: string, cause?: unknown): Error {
  const error = new UnitOfWorkRolledBack(`The unit of work was rolled back: ${why}.`)
  return cause === undefined ? error : withCause(error, cause)
}

/** A serialization failure or a deadlock, however it was wrapped on its way up. */
export function isConflict(error: unknown): boolean {
  for (let depth = 0, cause = error; cause instanceof Error && depth < DEEPEST_CAUSE; depth++, cause = cause.cause) {
    if (codeOf(cause) === '40001' || codeOf(cause) === '40P01') return true
  }
  return false
}

/** Codes that a prepared statement can fail with only because a migration changed what it refers to. */
const STALE_CODES: readonly unknown[] = ['0A000', '26000', '42P05', '42804', '42846', '42883', 'XX000']

/** Whether the statement might succeed if it were parsed afresh. */
export function mayBeStale(error: unknown): boolean {
  const code = codeOf(error)
  if (STALE_CODES.includes(code)) return true
  // A value that doesn't fit the type which its parameter used to have. The context then names the parameter.
  const where = error instanceof Error && 'where' in error ? String(error.where) : ''
  return String(code).startsWith('22') && /\$\d/.test(where)
}
