import type { Server } from 'node:net'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { ConfigInvalid } from '../errors.js'
import type { Route, RouteConfig } from './route.js'
import { type ErrorHandler, type Handler, HOOKS, type Hook, type HookName } from './tracking.js'

const ROUTE = Symbol('fastify-tenantry.route')

interface ErrorHandlers {
  func?: ErrorHandler
}

/** Fastify's record of a route. */
type RouteContext = Record<HookName, Hook[] | null> & {
  config: RouteConfig
  handler: Handler
  errorHandler: ErrorHandlers
  [ROUTE]?: Route
}

export interface Wrappers {
  route(config: RouteConfig): Route
  hook(name: HookName, hook: Hook): Hook
  handler(route: Route, handler: Handler): Handler
  /** `isDefault` marks Fastify's own handler, which comes after all of the application's. */
  errorHandler(handler: ErrorHandler, isDefault: boolean): ErrorHandler
}

/**
 * Wraps a route's hooks and handlers on its first request. This is the one module that reaches into Fastify: `onRoute`
 * misses every route declared before the plugin has loaded, and a missed route would skip `authorize`. If the record is
 * not as expected, the request is refused.
 */
export class Instrumenter {
  readonly #wrappers: Wrappers
  readonly #wrapped = new WeakSet<Hook>()
  #contextKey: symbol | undefined

  constructor(wrappers: Wrappers) {
    this.#wrappers = wrappers
  }

  readRoute(request: FastifyRequest): Route {
    this.#contextKey ??= symbolOf(request, 'fastify.context')
    const context: RouteContext | undefined = this.#contextKey && Reflect.get(request, this.#contextKey)
    return context?.[ROUTE] ?? this.#instrument(context)
  }

  #instrument(context: RouteContext | undefined): Route {
    if (typeof context?.handler !== 'function' || typeof context.errorHandler?.func !== 'function') {
      throw new ConfigInvalid('fastify-tenantry does not know this version of Fastify. Upgrade fastify-tenantry.')
    }
    const route = this.#wrappers.route(context.config)
    // In place, because Fastify is part of the way through one of these arrays.
    for (const [name, hooks] of hooksOf(context)) {
      for (const [index, hook] of hooks.entries()) hooks[index] = this.#wrapHook(name, hook)
    }
    context.handler = this.#wrappers.handler(route, context.handler)
    context.errorHandler = this.#wrapErrorHandlers(context.errorHandler)
    context[ROUTE] = route

    // `reply.callNotFound()` carries on in this one, whose prototype other routes share.
    const notFoundKey = symbolOf(context, 'fastify.404ContextKey')
    const notFound: RouteContext | null | undefined = notFoundKey && Reflect.get(context, notFoundKey)
    if (notFound && !notFound[ROUTE]) {
      for (const [name, hooks] of hooksOf(notFound)) notFound[name] = [...hooks]
      this.#instrument(notFound)
    }
    return route
  }

  #wrapHook(name: HookName, hook: Hook): Hook {
    if (this.#wrapped.has(hook)) return hook
    const wrapped = this.#wrappers.hook(name, hook)
    this.#wrapped.add(wrapped)
    return wrapped
  }

  /** An error handler that throws hands over to its prototype. */
  #wrapErrorHandlers(handlers: ErrorHandlers): ErrorHandlers {
    if (!handlers.func) return handlers
    const parent = this.#wrapErrorHandlers(Object.getPrototypeOf(handlers))
    const func = this.#wrappers.errorHandler(handlers.func, !parent.func)
    return Object.assign(Object.create(parent), handlers, { func })
  }
}

/**
 * Where `localhost` has several addresses, `listen` makes a further server for each. Fastify shows them only in a list of
 * its own. An `onListen` hook would look too late, since it waits for other hooks while clients already connect.
 */
export function onFurtherServer(app: FastifyInstance, listener: (server: Server) => void): void {
  for (let instance: object | null = app; instance; instance = Object.getPrototypeOf(instance)) {
    const key = symbolOf(instance, 'fastify.serverBindings')
    const servers: unknown = key && Reflect.get(instance, key)
    if (!Array.isArray(servers)) continue
    const push = servers.push.bind(servers)
    servers.push = (...added: Server[]) => {
      for (const server of added) listener(server)
      return push(...added)
    }
    return
  }
}

function hooksOf(context: RouteContext): [HookName, Hook[]][] {
  return (Object.keys(HOOKS) as HookName[])
    .map((name): [HookName, Hook[]] => [name, context[name] ?? []])
    .filter(([, hooks]) => hooks.length > 0)
}

function symbolOf(object: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find((symbol) => symbol.description === description)
}
