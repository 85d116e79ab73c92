import type { FastifyReply, FastifyRequest } from 'fastify'
import type { TenantRecord } from '../config/types.js'
import { checkPgSettings } from '../database/isolation/pg-settings.js'
import type { UnitOfWork } from '../database/types.js'
import { TenantForbidden } from '../errors.js'
import type { Directory } from '../stores/directory.js'
import type { Tenant } from '../stores/tenant.js'
import type { Runtime } from '../tenancy/runtime.js'
import { type Handler, untilSent } from './fastify-internals.js'
import { Identifier } from './identifier.js'
import { Instrumenter } from './instrumenter.js'
import type { HttpOptions } from './options.js'
import { OWNER, RequestScopeOwner, type TrackedRequest } from './request-scope-owner.js'
import { isExcluded, type Route, readRoute } from './route.js'
import { runInUnit } from './route-unit.js'
import { hideFromDefaultHandler, hideFromOnSend } from './sql-errors.js'
import { type Tracker, trackErrorHandler, trackHook, trackResult } from './tracking.js'

const WRITES = new Set(['POST', 'PUT', 'PATCH', 'DELETE'])

/** A request's way through the plugin: open, identify, authorize, and the handler. */
export class Pipeline implements Tracker {
  readonly enter: Tracker['enter']
  readonly #runtime: Runtime
  readonly #options: HttpOptions
  readonly #identifier: Identifier
  readonly #instrumenter: Instrumenter

  constructor(runtime: Runtime, directory: Directory, options: HttpOptions) {
    this.#runtime = runtime
    this.#options = options
    this.#identifier = new Identifier(directory, options.identifyBy)
    this.enter = runtime.context.enter.bind(runtime.context)
    this.#instrumenter = new Instrumenter({
      route: (config) => readRoute(config, options),
      hook: (name, hook) => {
        const tracked = trackHook(this, name, hook)
        return name === 'onSend' ? hideFromOnSend(tracked) : tracked
      },
      handler: (route, handler) => this.#guard(route, handler),
      errorHandler: (handler, isDefault) =>
        trackErrorHandler(this, isDefault ? hideFromDefaultHandler(handler) : handler),
    })
  }

  /** The request's scope owner. A hook that runs ahead of the plugin's may ask for it before there is a reply to watch. */
  open(request: TrackedRequest, reply: FastifyReply | undefined): RequestScopeOwner {
    const owner =
      request[OWNER] ?? new RequestScopeOwner(this.#runtime.admission, request, this.#runtime.drainTimeoutMs)
    request[OWNER] = owner
    if (reply && !owner.reply) {
      owner.watch(reply)
      if (reply.raw.socket === null) this.#keepContext(owner, reply)
      this.#instrumenter.readRoute(request)
    }
    return owner
  }

  identify(request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void): void {
    const owner = this.open(request, reply)
    const route = this.#instrumenter.readRoute(request)
    if (owner.closed) return
    if (owner.identified || route.tenant === 'none' || (route.notFound && this.#isExcluded(request))) {
      this.enter(owner, done)
      return
    }
    owner.identified = true
    this.enter(owner, () => {
      // A preflight has no credentials and no custom header. It gets a tenant if its host names one, and is never refused.
      const refuse = (error: unknown) => done(isPreflight(request) ? undefined : toError(error))
      let admitted: Promise<void> | undefined
      try {
        const found = this.#identifier.identify(owner)
        admitted =
          found instanceof Promise
            ? found.then((record) => this.#admit(owner, route, record))
            : this.#admit(owner, route, found)
      } catch (error) {
        return refuse(error)
      }
      if (admitted) owner.track(admitted).then(() => done(), refuse)
      else done()
    })
  }

  /**
   * A pipelined response gets its socket when the one before it ends, and so in the async context of that request, which
   * may be another tenant's. Its `drain` events would carry that context into the stream that it sends.
   */
  #keepContext(owner: RequestScopeOwner, { raw, request }: FastifyReply): void {
    const keep = (target: object, name: string) => {
      const method = Reflect.get(target, name)
      Reflect.set(target, name, (...args: unknown[]) => this.enter(owner, Reflect.apply, method, target, args))
    }
    keep(raw, 'assignSocket')
    keep(raw, 'emit')
    keep(request.raw, 'emit')
  }

  #admit(owner: RequestScopeOwner, route: Route, record: TenantRecord | undefined): Promise<void> | undefined {
    if (!record) {
      if (route.tenant === 'required') throw this.#identifier.required()
      return undefined
    }
    const { request, reply } = owner
    request.log = request.log.child({ tenantId: record.id })
    if (reply) reply.log = request.log
    return this.#runtime.admission.admit(owner, record)
  }

  #isExcluded(request: FastifyRequest): boolean {
    return isExcluded(request.url.split('?', 1)[0] ?? '', this.#options.exclude)
  }

  #guard(route: Route, handler: Handler): Handler {
    const start = (owner: RequestScopeOwner, reply: FastifyReply) => {
      const { tenant } = owner
      if (!tenant && route.tenant === 'required' && !isPreflight(owner.request)) throw this.#identifier.required()
      if (!tenant || !(needsAuthorizing(owner, route) || this.#needsSettings(owner))) {
        return this.#handle(owner, reply, route, handler)
      }
      return owner.track(this.#prepare(owner, reply, route, tenant)).then(() => {
        const result = reply.sent || owner.closed ? undefined : this.#handle(owner, reply, route, handler)
        // Fastify takes a promise of nothing for an empty reply, but this handler means to call `reply.send` later.
        return result === undefined ? untilSent(reply) : result
      })
    }
    return (request, reply) => {
      const owner = this.open(request, reply)
      return owner.closed ? undefined : this.enter(owner, start, owner, reply)
    }
  }

  #needsSettings(owner: RequestScopeOwner): boolean {
    return this.#options.pgSettings !== undefined && !owner.askedForSettings
  }

  /** What comes between the last hook and the handler: `authorize`, and then `pgSettings`. */
  async #prepare(owner: RequestScopeOwner, reply: FastifyReply, route: Route, tenant: Tenant): Promise<void> {
    const { authorize } = route
    try {
      if (needsAuthorizing(owner, route)) {
        await this.#identifier.confirm(owner, tenant.id)
        if (authorize && (await authorize(owner.request, tenant)) !== true) throw new TenantForbidden(tenant.id)
        // An exempt route may hand its request on to a not-found handler, which is not exempt.
        owner.authorized = authorize === this.#options.authorize
      }
      if (this.#needsSettings(owner) && !reply.sent) {
        owner.askedForSettings = true
        owner.pgSettings = checkPgSettings(await this.#options.pgSettings?.(owner.request), 'The option "pgSettings"')
      }
    } catch (error) {
      // No route's authentication hook runs for these two, and they need no tenant: they go on without it.
      if (!(route.notFound && route.tenant === 'optional') && !isPreflight(owner.request)) throw error
      owner.setTenant(null)
    }
  }

  #handle(owner: RequestScopeOwner, reply: FastifyReply, route: Route, handler: Handler): unknown {
    const { request, tenant, lease } = owner
    if (!route.unit || !tenant || !lease || (route.unitForWritesOnly && !WRITES.has(request.method))) {
      return trackResult(owner, handler(request, reply))
    }
    return runInUnit({
      owner,
      reply,
      handler,
      unitOfWork: lease.resources.unitOfWork as UnitOfWork,
      options: route.unit,
      currentUnit: () => this.#runtime.context.unit(tenant.id)?.origin,
    })
  }
}

function needsAuthorizing(owner: RequestScopeOwner, route: Route): boolean {
  return !owner.authorized && Boolean(route.authorize || owner.silent)
}

function isPreflight(request: FastifyRequest): boolean {
  return request.method === 'OPTIONS' && request.headers['access-control-request-method'] !== undefined
}

/** Fastify reads a falsy `done(error)` as success. */
function toError(error: unknown): Error {
  return error ? (error as Error) : new Error('An identifyBy function failed without an error.')
}
