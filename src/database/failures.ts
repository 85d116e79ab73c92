import { CENTRAL_ID } from '../config/ids.js'
import { TenantUnavailable, UnitOfWorkRolledBack, withCause } from '../errors.js'

/** A wait for a connection reached `acquireTimeoutMs`. */
export class WaitTimeout extends Error {}

/** The message goes to HTTP clients, so it says nothing of the server. */
export function unavailable(tenantId: string, cause: unknown): Error {
  const database = tenantId === CENTRAL_ID ? 'The central database' : `The database of tenant "${tenantId}"`
  return withCause(new TenantUnavailable(`${database} is unavailable. Try again.`), cause)
}

export function rolledBack(why: string, cause?: unknown): Error {
  const error = new UnitOfWorkRolledBack(`The unit of work was rolled back: ${why}.`)
  return cause === undefined ? error : withCause(error, cause)
}
