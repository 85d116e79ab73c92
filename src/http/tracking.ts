import type { FastifyReply, FastifyRequest } from 'fastify'
import type { ContextValue } from '../context.js'
import { type ErrorHandler, HOOKS, type Hook, type HookName } from './fastify-internals.js'
import type { RequestScopeOwner } from './request-scope-owner.js'

export interface Tracker {
  open(request: FastifyRequest, reply: FastifyReply | undefined): RequestScopeOwner
  enter<Args extends unknown[], T>(
    frame: RequestScopeOwner & ContextValue<unknown, never>,
    fn: (...args: Args) => T,
    ...args: Args
  ): T
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && value !== null && 'then' in value && typeof value.then === 'function'
}

/**
 * Makes a hook keep the request's scope open while it runs, and run in the request's own async context. The context
 * that Fastify calls it in may be lost, or another tenant's: a shared client calls `done` from wherever it likes.
 */
export function trackHook(tracker: Tracker, name: HookName, hook: Hook): Hook {
  const { doneAt, early } = HOOKS[name]
  const counter = early ? 'awaitingReply' : 'awaitingDone'
  const takesDone = hook.length > doneAt || early

  return (request, ...rest) => {
    const owner = tracker.open(request, doneAt > 1 ? (rest[0] as FastifyReply) : undefined)
    // The client has gone and the scope is disposed, so the request stops here.
    if (early && owner.closed) return undefined

    const done = rest[doneAt - 1] as (...args: unknown[]) => void
    let waiting = false
    let called = false
    rest[doneAt - 1] = (...args: unknown[]) => {
      called = true
      if (waiting) {
        waiting = false
        owner[counter]--
        owner.review()
      }
      tracker.enter(owner, done, ...args)
    }
    const result = tracker.enter(owner, hook, request, ...rest)
    if (isThenable(result)) return owner.track(result)
    if (!called && takesDone) {
      waiting = true
      owner[counter]++
    }
    return result
  }
}

export function trackErrorHandler(tracker: Tracker, handler: ErrorHandler): ErrorHandler {
  return (error, request, reply) => {
    const owner = tracker.open(request, reply)
    return tracker.enter(owner, () => trackResult(owner, handler(error, request, reply)))
  }
}

/** What a handler returned: a promise is waited for, and nothing at all means that it will call `reply.send`. */
export function trackResult(owner: RequestScopeOwner, result: unknown): unknown {
  if (result === undefined) owner.awaitingReply++
  else if (isThenable(result)) return owner.track(result)
  return result
}
