import { TenantUnavailable, withCause } from '../errors.js'

// These messages go to HTTP clients.

export function stillFenced(id: string, cause: unknown): Error {
  const message = `Tenant "${id}" is being moved, and takes no writes at the moment. Nothing was saved. Try again.`
  return withCause(new TenantUnavailable(message), cause)
}

export function movedAway(id: string): Error {
  return new TenantUnavailable(
    `Tenant "${id}" has been moved, and this process has not yet learned where to. Try again.`,
  )
}

export function tooManyStatements(id: string): Error {
  return new TenantUnavailable(`Tenant "${id}" is being moved, and too many of its statements are waiting. Try again.`)
}

export function procedureCutOff(id: string, cause: unknown): Error {
  const message = `A move of tenant "${id}" interrupted a CALL or a DO. Only what that had already committed was saved.`
  return withCause(new TenantUnavailable(message), cause)
}

/** Its cause has the code of a serialization failure, since it has the same cure: `retries` runs the unit again. */
export function unitLeftBehind(id: string): Error {
  const cause = new Error(
    'The unit of work held a lock or a snapshot, which does not carry over to the new place. Give the unit "retries", and it runs again there.',
  )
  const message = `A move of tenant "${id}" interrupted this transaction. Nothing was saved. Try again.`
  return withCause(new TenantUnavailable(message), Object.assign(cause, { code: '40001' }))
}
