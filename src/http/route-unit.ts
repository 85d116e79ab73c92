import type { FastifyReply } from 'fastify'
import type { UnitOfWork, UnitOfWorkOptions } from '../database/types.js'
import { type Handler, untilSent } from './fastify-internals.js'
import { HeldReply } from './held-reply.js'
import type { RequestScopeOwner } from './request-scope-owner.js'
import { isThenable, trackResult } from './tracking.js'

export interface RouteUnit {
  owner: RequestScopeOwner
  reply: FastifyReply
  handler: Handler
  unitOfWork: UnitOfWork
  options: UnitOfWorkOptions
  /** The unit that the caller is running in, if any. */
  currentUnit(): unknown
}

/** Thrown inside the unit to roll it back, when the handler has a response that must still go out. */
class ErrorReply {
  constructor(readonly payload: unknown) {}
}

/**
 * Runs a handler in a unit of work, which ends when the handler replies or settles. Nothing reaches the client before
 * the commit, and the reply, the error handler and later hooks all run outside the unit.
 */
export async function runInUnit({ owner, reply, handler, unitOfWork, options, currentUnit }: RouteUnit) {
  const held = new HeldReply(reply, currentUnit)
  let ending = false
  const endingIs = (now: boolean) => {
    if (now !== ending) now ? owner.hold() : owner.release()
    ending = now
  }

  /** The run of the handler that may still end the unit. A timeout or a retry can take that from it. */
  let deciding: object | undefined

  const attempt = () =>
    new Promise<unknown>((commit, rollBack) => {
      const run = {}
      deciding = run
      const end = (finish: (outcome: unknown) => void, outcome: unknown) => {
        if (deciding !== run) return
        deciding = undefined
        endingIs(true)
        finish(outcome)
      }
      const answer = (payload: unknown, status = reply.statusCode) =>
        isFailure(payload, status) ? end(rollBack, new ErrorReply(payload)) : end(commit, payload)
      const fail = (error: unknown) =>
        deciding === run
          ? end(rollBack, error)
          : owner.log.error({ err: error }, 'The handler failed after its unit ended')

      endingIs(false)
      held.begin(answer)
      owner.onClose = () => end(rollBack, new ErrorReply(undefined))
      try {
        const result = trackResult(owner, handler(owner.request, reply))
        if (isThenable(result)) result.then(answer, fail)
        else if (result !== undefined) answer(result)
      } catch (error) {
        fail(error)
      }
    })

  let payload: unknown
  try {
    payload = await unitOfWork.run(attempt, options)
  } catch (error) {
    if (!(error instanceof ErrorReply)) {
      held.discard()
      // An error handler that sets no status must not answer with the handler's 201.
      if (reply.statusCode < 400) reply.code(500)
      throw error
    }
    payload = error.payload
  } finally {
    deciding = owner.onClose = undefined
    endingIs(false)
  }
  if (!held.flush()) return payload
  owner.awaitingReply++
  return untilSent(reply)
}

function isFailure(payload: unknown, status: number): boolean {
  return payload instanceof Error || (payload instanceof Response ? payload.status : status) >= 400
}
