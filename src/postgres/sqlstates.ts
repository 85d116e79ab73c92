import { redact } from '../config/connection-strings/redact.js'
import { isOwnError } from '../errors.js'

function* causes(error: unknown): Generator<Error> {
  let current = error
  for (let depth = 0; current instanceof Error && depth < 8; depth++) {
    yield current
    current = current instanceof AggregateError ? current.errors[0] : current.cause
  }
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return [...causes(error)].some((cause) => 'code' in cause && codes.includes(String(cause.code)))
}

export function isMissingDatabase(error: unknown): boolean {
  // PgBouncer passes the server's words on under a code of its own.
  const said = ({ message }: Error) => /database ".*" does not exist/.test(message)
  return hasCode(error, '3D000') || [...causes(error)].some(said)
}

/** What went wrong, for an operator, with no password. The pool's 503 is written for clients: its cause says more. */
export function explain(error: unknown): string {
  const chain = [...causes(error)]
  const isVague = (cause: Error) => cause.message === '' || (isOwnError(cause) && cause.code === 'TENANT_UNAVAILABLE')
  const telling = chain.find((cause) => !isVague(cause)) ?? chain.at(-1)
  return redact(telling?.message ?? String(error))
}
