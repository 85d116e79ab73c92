import type { AwilixContainer } from 'awilix'
import type {
  FastifyInstance,
  FastifyPluginAsync,
  FastifyReply,
  FastifyRequest,
  onErrorHookHandler,
  onRequestHookHandler,
  onSendHookHandler,
  preParsingHookHandler,
} from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import type { UnitOfWorkOptions } from '../database/types.js'
import { ConfigInvalid } from '../errors.js'
import type { Directory } from '../stores/directory.js'
import type { Tenant } from '../stores/tenant.js'
import type { AppCradle, Tenancy } from '../tenancy/cradle.js'
import { createTenancy, runtimeOf } from '../tenancy/create-tenancy.js'
import { ownHook, requireKnownFastify } from './fastify-internals.js'
import { type HttpOptions, type TenantryOptions, tenancyOptionsOf } from './options.js'
import { Pipeline } from './pipeline.js'
import { OWNER, type TrackedRequest } from './request-scope-owner.js'
import { setRetryAfter } from './retry-after.js'
import { readRoute } from './route.js'
import { closeWithApp, type Shutdown } from './shutdown.js'

declare module 'fastify' {
  interface FastifyInstance {
    tenancy: Tenancy
    /** The root container. */
    diContainer: AwilixContainer<AppCradle>
  }
  interface FastifyRequest {
    /** `null` on a route with no tenant, and until the tenant is identified. */
    readonly tenant: Tenant | null
    /** A scope of the tenant's container, or of the root where there is no tenant. Made on first use. */
    readonly diScope: AwilixContainer<AppCradle>
  }
  interface FastifyContextConfig {
    /** `false`: the route has no tenant. `'optional'`: it has one if the request names one. Default: it needs one. */
    tenant?: boolean | 'optional'
    /** `false`: the route has its tenant, and skips the plugin's `authorize`. For login, password reset and webhooks. */
    authorize?: boolean
    /** Runs the handler in a unit of work. */
    unitOfWork?: boolean | UnitOfWorkOptions
  }
}

async function mount(app: FastifyInstance, options: TenantryOptions): Promise<void> {
  const tenancyOptions = tenancyOptionsOf(options)
  if (app.hasDecorator('tenancy') || app.hasDecorator('diContainer')) {
    throw new ConfigInvalid(
      'The app has already registered fastify-tenantry or @fastify/awilix. Register fastify-tenantry once, and remove @fastify/awilix.',
    )
  }
  const tenancy = options.tenancy ?? createTenancy(tenancyOptions)
  const runtime = runtimeOf(tenancy)
  if (!runtime.options.logger) runtime.root.log = app.log

  const shutdown = closeWithApp(app, runtime)
  const { directory } = await runtime.open()
  const pipeline = new Pipeline(runtime, directory, options)

  app.decorate('tenancy', tenancy as Tenancy)
  app.decorate('diContainer', runtime.root.container as AwilixContainer<AppCradle>)
  app.decorateRequest(OWNER, null)
  app.decorateRequest('tenant', {
    getter(this: TrackedRequest) {
      return this[OWNER]?.tenant ?? null
    },
  })
  app.decorateRequest('diScope', {
    getter(this: FastifyRequest) {
      return pipeline.open(this, undefined).scope as AwilixContainer<AppCradle>
    },
  })
  addRequestHooks(app, pipeline, directory, options, shutdown)

  // A mistake in a route's config is refused at start where this hook sees it, and else on the route's first request.
  app.addHook('onRoute', (route) => void readRoute({ ...route.config, url: route.url }, options))
  app.addHook('onReady', async () => requireKnownFastify(app))
  // The wiring is checked only now, so that it includes what other plugins registered in the meantime.
  app.addHook('onReady', async () => void (await runtime.start()))
}

function addRequestHooks(
  app: FastifyInstance,
  pipeline: Pipeline,
  directory: Directory,
  { identifyHook = 'onRequest' }: HttpOptions,
  shutdown: Shutdown,
): void {
  if (identifyHook !== 'onRequest') {
    app.addHook(
      'onRequest',
      ownHook<onRequestHookHandler>('open', (request, reply, done) => {
        pipeline.enter(pipeline.open(request, reply), done)
      }),
    )
  }
  if (identifyHook === 'preParsing') {
    app.addHook(
      'preParsing',
      ownHook<preParsingHookHandler>('identify', (request, reply, _payload, done) => {
        pipeline.identify(request, reply, (error) => done(error ?? null))
      }),
    )
  } else {
    // The other three have the same signature.
    app.addHook(
      identifyHook as 'onRequest',
      ownHook<onRequestHookHandler>('identify', (request, reply, done) => {
        pipeline.identify(request, reply, done)
      }),
    )
  }

  // These two open the request as well: a hook ahead of the plugin's may have replied or thrown.
  app.addHook(
    'onError',
    ownHook<onErrorHookHandler>('onError', (request, reply, error, done) => {
      setRetryAfter(reply, error)
      pipeline.open(request, reply)
      done()
    }),
  )
  app.addHook(
    'onSend',
    ownHook<onSendHookHandler>('onSend', (request, reply, _payload, done) => {
      pipeline.open(request, reply).answered()
      const { header } = directory.deployment.identify
      if (header !== undefined) varyBy(reply, header)
      // The server closed its idle connections when the shutdown began, and would wait for this one to time out.
      if (shutdown.begun && request.raw.httpVersionMajor === 1) reply.header('connection', 'close')
      done()
    }),
  )
}

/**
 * The Fastify plugin. It starts and closes the tenancy with the app.
 *
 * @example
 * await app.register(tenantry, { config: 'tenants.json', schema, services })
 * app.get('/notes', (request) => request.diScope.cradle.notes.list())
 */
export const tenantry: FastifyPluginAsync<TenantryOptions> = fastifyPlugin(mount, {
  name: 'fastify-tenantry',
  fastify: '5.x',
})

/** Without this, a shared cache would hand one tenant's response to the next. */
function varyBy(reply: FastifyReply, header: string): void {
  const existing = reply.getHeader('vary')
  if (existing === undefined) {
    reply.header('vary', header)
    return
  }
  const names = [existing].flat().flatMap((line) =>
    String(line)
      .split(',')
      .map((name) => name.trim()),
  )
  if (!names.some((name) => name === '*' || name.toLowerCase() === header)) {
    reply.header('vary', [...names.filter(Boolean), header].join(', '))
  }
}
