import { CENTRAL_ID } from '../config/ids.js'
import { TenantUnavailable, UnitOfWorkRolledBack, withCause } from '../errors.js'

const DEEPEST_CAUSE = 8

/** A wait for a connection reached `acquireTimeoutMs`. */
export class WaitTimeout extends Error {}

export function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined
}

/** The message goes to HTTP clients, so it says nothing of the server. */
export function unavailable(tenantId: string, cause: unknown): Error {
  const database = tenantId === CENTRAL_ID ? 'The central database' : `The database of tenant "${tenantId}"`
  return withCause(new TenantUnavailable(`${database} is unavailable. Try again.`), cause)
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
