import type { FastifyRequest } from 'fastify'
import {
  type ErrorHandler,
  type ErrorHandlers,
  type Handler,
  HOOK_NAMES,
  type Hook,
  type HookName,
  isOwnHook,
  notFoundRecordOf,
  type RouteRecord,
  recordReader,
  requireKnownRecord,
} from './fastify-internals.js'
import type { Route, RouteConfig } from './route.js'

const ROUTE = Symbol('fastify-tenantry.route')

type MarkedRecord = RouteRecord & { [ROUTE]?: Route }

export interface Wrappers {
  route(config: RouteConfig): Route
  hook(name: HookName, hook: Hook): Hook
  handler(route: Route, handler: Handler): Handler
  /** `isDefault` marks Fastify's own handler, which comes after all of the application's. */
  errorHandler(handler: ErrorHandler, isDefault: boolean): ErrorHandler
}

/**
 * Wraps a route's hooks and handlers on its first request, in Fastify's own record of the route. `onRoute` would not do:
 * it misses every route declared before the plugin has loaded, and a missed route would skip `authorize`.
 */
export class Instrumenter {
  readonly #wrappers: Wrappers
  readonly #wrapped = new WeakSet<Hook>()
  readonly #recordOf = recordReader()

  constructor(wrappers: Wrappers) {
    this.#wrappers = wrappers
  }

  readRoute(request: FastifyRequest): Route {
    const record: MarkedRecord | undefined = this.#recordOf(request)
    const known = record?.[ROUTE]
    if (known) return known
    requireKnownRecord(record)
    return this.#instrument(record)
  }

  #instrument(record: MarkedRecord): Route {
    const route = this.#wrappers.route(record.config)
    // In place, because Fastify is part of the way through one of these arrays.
    for (const name of HOOK_NAMES) {
      record[name]?.forEach((hook, index, hooks) => {
        hooks[index] = this.#wrapHook(name, hook)
      })
    }
    record.handler = this.#wrappers.handler(route, record.handler)
    record.errorHandler = this.#wrapErrorHandlers(record.errorHandler)
    record[ROUTE] = route

    const notFound: MarkedRecord | undefined = notFoundRecordOf(record)
    if (notFound && !notFound[ROUTE]) {
      // Its hooks are its prototype's, which other routes share.
      for (const name of HOOK_NAMES) notFound[name] &&= [...notFound[name]]
      this.#instrument(notFound)
    }
    return route
  }

  #wrapHook(name: HookName, hook: Hook): Hook {
    // The plugin's own hooks track themselves.
    if (this.#wrapped.has(hook) || isOwnHook(hook)) return hook
    const wrapped = this.#wrappers.hook(name, hook)
    this.#wrapped.add(wrapped)
    return wrapped
  }

  #wrapErrorHandlers(handlers: ErrorHandlers): ErrorHandlers {
    if (!handlers.func) return handlers
    const parent = this.#wrapErrorHandlers(Object.getPrototypeOf(handlers))
    const func = this.#wrappers.errorHandler(handlers.func, !parent.func)
    return Object.assign(Object.create(parent), handlers, { func })
  }
}
