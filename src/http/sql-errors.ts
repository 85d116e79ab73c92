import type { FastifyReply } from 'fastify'
import { causesOf, isBehind, TenantUnavailable } from '../errors.js'
import type { ErrorHandler, Hook } from './fastify-internals.js'
import { setRetryAfter } from './retry-after.js'
import { isThenable } from './tracking.js'

/*
 * Fastify's default error handler sends an error's message to the client. drizzle's message holds the statement and its
 * parameters, and Postgres's names tables and values. So that last handler is the place to hide them: the application's
 * own handlers come before it, and get the error as it was thrown.
 */

const MESSAGE = 'The request failed. The cause is in the log.'

interface AnyError extends Error {
  code?: unknown
  errno?: unknown
  query?: unknown
  status?: unknown
  statusCode?: unknown
  headers?: Parameters<FastifyReply['headers']>[0]
}

/** The replies that have passed through every error handler. */
const pastHandlers = new WeakSet<FastifyReply>()

/** Wraps Fastify's default error handler. */
export function hideFromDefaultHandler(handler: ErrorHandler): ErrorHandler {
  return (error, request, reply) => {
    pastHandlers.add(reply)
    const shown = hide(error, reply)
    if (shown === error) return handler(error, request, reply)
    reply.send(shown)
    return undefined
  }
}

/** Wraps an `onSend` hook. When it fails on the default handler's answer, Fastify sends that error with no handler. */
export function hideFromOnSend(hook: Hook): Hook {
  return (request, given, payload, done) => {
    const reply = given as FastifyReply
    if (!pastHandlers.has(reply)) return hook(request, reply, payload, done)
    const next = done as (error: unknown, payload: unknown) => void
    const fail = (error: unknown) => Promise.reject(hide(error, reply))
    try {
      const result = hook(request, reply, payload, (error: unknown, sent: unknown) => next(hide(error, reply), sent))
      return isThenable(result) ? result.then(undefined, fail) : result
    } catch (error) {
      return fail(error)
    }
  }
}

/** Gives the error that the client may see. If that is not `error` itself, logs `error` and sets the status. */
function hide(error: unknown, reply: FastifyReply): unknown {
  if (!(error instanceof Error)) return error
  const sqlErrors = causesOf(error).filter(isSqlError)
  if (sqlErrors.length === 0) return error

  const { statusCode, status, code, headers, message }: AnyError = error
  const ownStatus = [statusCode, status].find(isErrorStatus)
  const replyStatus = isErrorStatus(reply.statusCode) ? reply.statusCode : 500
  // An error with a status was written for the client, as ours are, and stays unless it repeats what Postgres said.
  const isForClient = ownStatus !== undefined || replyStatus !== 500
  if (isForClient && !sqlErrors.some((sqlError) => message.includes(sqlError.message))) return error

  if (headers) reply.headers(headers)
  const isTenantBehind = !isForClient && sqlErrors.some(isBehind)
  reply.code(isTenantBehind ? 503 : (ownStatus ?? replyStatus))
  // A logger shows only the message and the stack of a cause, and not Postgres's code, detail or hint.
  const innermost: AnyError | undefined = sqlErrors.at(-1)
  const sqlError = { ...innermost, query: innermost?.query }
  reply.log.error({ req: reply.request, res: reply, err: error, sqlError }, message)
  if (isTenantBehind) {
    const unavailable = new TenantUnavailable("The tenant's database is being upgraded. Try again.")
    setRetryAfter(reply, unavailable)
    return unavailable
  }
  return Object.assign(new Error(MESSAGE), ownStatus !== undefined && !isSqlError(error) && { code })
}

/** By shape and not by class, since an application may load a second copy of drizzle or of the driver. */
function isSqlError(error: AnyError): boolean {
  const hasStatement = typeof error.query === 'string' && ('params' in error || 'parameters' in error)
  const isFromServer = 'severity' in error && /^[0-9A-Z]{5}$/.test(String(error.code))
  const isFromConnection = typeof error.errno === 'string' && error.errno === error.code && 'address' in error
  return hasStatement || isFromServer || isFromConnection
}

function isErrorStatus(status: unknown): status is number {
  return typeof status === 'number' && status >= 400 && status <= 599
}
