import type { FastifyReply, FastifyRequest } from 'fastify'
import type { TenantRecord } from '../config/types.js'
import type { UnitOfWork } from '../database/types.js'
import { TenantForbidden } from '../errors.js'
import type { Runtime } from '../tenancy/runtime.js'
import type { Directory } from '../tenants/directory.js'
import type { Tenant } from '../tenants/tenant.js'
import { Identifier } from './identifier.js'
import { Instrumenter } from './instrumenter.js'
import type { HttpOptions } from './options.js'
import { RequestWork, type TrackedRequest, untilSent, WORK } from './request-scope-owner.js'
import { isExcluded, type Route, routeOf } from './route.js'
import { runInUnit } from './route-unit.js'
import { hideFromDefaultHandler, hideFromOnSend } from './sql-errors.js'
import { type Handler, type Tracker, trackErrorHandler, trackHook, trackResult } from './tracking.js'

const WRITES = new Set(['POST', 'PUT', 'PATCH', 'DELETE'])

/** The plugin's own hooks track themselves. Fastify binds every hook, so they can be told only by their names. */
const OWN_HOOK = /^bound tenantry[A-Z]/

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
      route: (config) => routeOf(config, options),
      hook: (name, hook) => {
        if (OWN_HOOK.test(hook.name)) return hook
        const tracked = trackHook(this, name, hook)
        return name === 'onSend' ? hideFromOnSend(tracked) : tracked
      },
      handler: (route, handler) => this.#guard(route, handler),
      errorHandler: (handler, isDefault) =>
        trackErrorHandler(this, isDefault ? hideFromDefaultHandler(handler) : handler),
    })
  }

  /** The request's work. A hook that runs ahead of the plugin's may ask for it before there is a reply to watch. */
  open(request: TrackedRequest, reply: FastifyReply | undefined): RequestWork {
    const work = request[WORK] ?? new RequestWork(this.#runtime.admission, request, this.#runtime.drainTimeoutMs)
    request[WORK] = work
    if (reply && !work.reply) {
      work.watch(reply)
      this.#instrumenter.routeOf(request)
    }
    return work
  }

  identify(request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void): void {
    const work = this.open(request, reply)
    const route = this.#instrumenter.routeOf(request)
    if (work.closed) return
    if (work.identified || route.tenant === 'none' || (route.notFound && this.#isExcluded(request))) {
      this.enter(work, done)
      return
    }
    work.identified = true
    this.enter(work, () => {
      // A preflight has no credentials and no custom header. It gets a tenant if its host names one, and is never refused.
      const refuse = (error: unknown) => done(isPreflight(request) ? undefined : toError(error))
      let admitted: Promise<void> | undefined
      try {
        const found = this.#identifier.identify(work)
        admitted =
          found instanceof Promise
            ? found.then((record) => this.#admit(work, route, record))
            : this.#admit(work, route, found)
      } catch (error) {
        return refuse(error)
      }
      if (admitted) work.track(admitted).then(() => done(), refuse)
      else done()
    })
  }

  #admit(work: RequestWork, route: Route, record: TenantRecord | undefined): Promise<void> | undefined {
    if (!record) {
      if (route.tenant === 'required') throw this.#identifier.required()
      return undefined
    }
    const { request, reply } = work
    request.log = request.log.child({ tenantId: record.id })
    if (reply) reply.log = request.log
    return this.#runtime.admission.admit(work, record)
  }

  #isExcluded(request: FastifyRequest): boolean {
    return isExcluded(request.url.split('?', 1)[0] ?? '', this.#options.exclude)
  }

  #guard(route: Route, handler: Handler): Handler {
    const start = (work: RequestWork, reply: FastifyReply) => {
      const { tenant } = work
      if (!tenant && route.tenant === 'required' && !isPreflight(work.request)) throw this.#identifier.required()
      if (!tenant || work.authorized || !(this.#options.authorize || work.silent)) {
        return this.#handle(work, reply, route, handler)
      }
      return work.track(this.#authorize(work, route, tenant)).then(() => {
        const result = reply.sent || work.closed ? undefined : this.#handle(work, reply, route, handler)
        // Fastify takes a promise of nothing for an empty reply, but this handler means to call `reply.send` later.
        return result === undefined ? untilSent(reply) : result
      })
    }
    return (request, reply) => {
      const work = this.open(request, reply)
      return work.closed ? undefined : this.enter(work, start, work, reply)
    }
  }

  async #authorize(work: RequestWork, route: Route, tenant: Tenant): Promise<void> {
    const { authorize } = this.#options
    try {
      await this.#identifier.confirm(work, tenant.id)
      if (authorize && (await authorize(work.request, tenant)) !== true) throw new TenantForbidden(tenant.id)
      work.authorized = true
    } catch (error) {
      // No route's authentication hook runs for these two, and they need no tenant: they go on without it.
      if (!(route.notFound && route.tenant === 'optional') && !isPreflight(work.request)) throw error
      work.setTenant(null)
    }
  }

  #handle(work: RequestWork, reply: FastifyReply, route: Route, handler: Handler): unknown {
    const { request, tenant, lease } = work
    if (!route.unit || !tenant || !lease || (route.unitForWritesOnly && !WRITES.has(request.method))) {
      return trackResult(work, handler(request, reply))
    }
    return runInUnit({
      work,
      reply,
      handler,
      unitOfWork: lease.resources.unitOfWork as UnitOfWork,
      options: route.unit,
      currentUnit: () => this.#runtime.context.unit(tenant.id)?.origin,
    })
  }
}

function isPreflight(request: FastifyRequest): boolean {
  return request.method === 'OPTIONS' && request.headers['access-control-request-method'] !== undefined
}

/** Fastify reads a falsy `done(error)` as success. */
function toError(error: unknown): Error {
  return error ? (error as Error) : new Error('An identifyBy function failed without an error.')
}
