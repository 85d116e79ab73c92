import { redact } from '../config/connection-strings/redact.js'
import { causesOf, isOwnError } from '../errors.js'

export const INSUFFICIENT_PRIVILEGE = '42501'
export const SYNTAX_ERROR = '42601'
export const LOCK_NOT_AVAILABLE = '55P03'
export const OBJECT_IN_USE = '55006'

/** The code of `error` itself. `hasCode` looks at its causes too. */
export function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined
}

/** A serialization failure or a deadlock, however it was wrapped on its way up. */
export const isConflict = (error: unknown) => hasCode(error, '40001', '40P01')

/** A wait for a lock timed out, or ended in a deadlock. */
export const isLockFailure = (error: unknown) => hasCode(error, LOCK_NOT_AVAILABLE, '40P01')

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return causesOf(error).some((cause) => 'code' in cause && codes.includes(String(cause.code)))
}

export function isMissingDatabase(error: unknown): boolean {
  // PgBouncer passes the server's words on under a code of its own.
  const said = ({ message }: Error) => /database ".*" does not exist/.test(message)
  return hasCode(error, '3D000') || causesOf(error).some(said)
}

/** What went wrong, for an operator, with no password. The pool's 503 is written for clients: its cause says more. */
export function explain(error: unknown): string {
  const chain = causesOf(error)
  const isVague = (cause: Error) => cause.message === '' || (isOwnError(cause) && cause.code === 'TENANT_UNAVAILABLE')
  const telling = chain.find((cause) => !isVague(cause)) ?? chain.at(-1)
  return redact(telling?.message ?? String(error))
}

/** Gives `undefined` if the database of `work` does not exist. */
export function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => {
    if (!isMissingDatabase(error)) throw error
    return undefined
  })
}
