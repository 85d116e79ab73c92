import { redact } from '../config/connection-strings/redact.js'
import { TenantUnavailable, withCause } from '../errors.js'
import { codeOf } from '../postgres/sqlstates.js'

/** A stand-in for a foreign error, fit for the log: its message and its other properties may hold a URL. */
export function loggable(error: unknown): Error {
  if (!(error instanceof Error)) return new Error(redact(String(error)))
  const code = codeOf(error)
  const copy = new Error(redact(error.message || String(code)))
  return Object.assign(copy, { stack: redact(error.stack ?? ''), ...(code !== undefined && { code }) })
}

export function storeUnavailable(cause: unknown): Error {
  return withCause(new TenantUnavailable('The store of tenants is unavailable. Try again.'), loggable(cause))
}
