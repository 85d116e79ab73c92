import type { Resolver } from 'awilix'
import type { FastifyInstance, InjectOptions, LightMyRequestResponse } from 'fastify'
import { normalizeId } from '../config/ids.js'
import type { TenantInput } from '../config/types.js'
import type { Lifecycle } from '../containers/lifecycle/lifecycle.js'
import { entriesOf, type MarkedResolver, type Registrations } from '../containers/lifetimes/registration.js'
import type { Results } from '../database/drizzle-types.js'
import type { DrizzleSchema } from '../database/types.js'
import { ConfigInvalid, quote } from '../errors.js'
import type { Awaitable, InferCradle, NoSchema, Services, Tenancy } from '../tenancy/cradle.js'
import { createTenancy, runtimeOf } from '../tenancy/create-tenancy.js'
import type { TenancyOptions } from '../tenancy/options.js'
import type { Runtime } from '../tenancy/runtime.js'

type TestTenant = string | Pick<TenantInput, 'id' | 'name' | 'hosts' | 'settings' | 'status' | 'limits'>

/**
 * A tenancy of a few tenants with no database: `db` resolves, and a query is refused without connecting. Tenants
 * answer at `<id>.localhost` and by the header `x-tenant-id`.
 *
 * @example
 * const tenancy = createTestTenancy({ tenants: ['acme', { id: 'globex', settings: { plan: 'pro' } }], services })
 */
export function createTestTenancy<
  S extends Services = Record<never, never>,
  Schema extends DrizzleSchema = NoSchema,
  Own extends object = object,
  Shapes extends Results = 'postgres',
>(
  options: Omit<TenancyOptions<S, Schema, Own, Shapes>, 'config' | 'store' | 'postgres' | 'centralPostgres'> & {
    tenants: readonly TestTenant[]
  },
): Tenancy<Omit<Own, keyof S> & InferCradle<S, Schema, Shapes>> {
  const { tenants, ...rest } = options
  if (!Array.isArray(tenants)) throw new ConfigInvalid("createTestTenancy needs tenants, such as ['acme', 'globex'].")
  return createTenancy<S, Schema, Own, Shapes>({
    ...rest,
    store: undefined,
    centralPostgres: undefined,
    config: {
      identify: { domains: ['localhost'], header: 'x-tenant-id' },
      defaults: { connectionString: 'postgres://test@no-database.invalid/{id}' },
      central: { connectionString: 'postgres://test@no-database.invalid/no.tenant' },
      tenants: tenants.map((tenant) => (typeof tenant === 'string' ? { id: tenant } : tenant)),
    },
    postgres: { socket: refuseToConnect },
  })
}

function refuseToConnect(): never {
  throw new Error(
    'A test tenancy has no database. Replace the repository with withOverrides(), or use createTenancy().',
  )
}

/**
 * `app.inject` as a tenant: by the header if one is configured, and else by the tenant's host.
 *
 * @example
 * const response = await injectAs(app, 'acme', { method: 'POST', url: '/notes', payload: { text: 'Hello' } })
 */
export async function injectAs(
  app: Pick<FastifyInstance, 'ready' | 'inject'> & { tenancy: object },
  id: string,
  request: string | InjectOptions,
): Promise<LightMyRequestResponse> {
  await app.ready()
  const { directory } = await runtimeOf(app.tenancy).open()
  const { header, domains } = directory.deployment.identify
  const options = typeof request === 'string' ? { url: request } : request
  const as = (name: string, value: string) => app.inject({ ...options, headers: { [name]: value, ...options.headers } })
  if (header !== undefined) return as(header, id)
  if (domains[0] !== undefined) return as('host', `${id}.${domains[0]}`)

  const known = normalizeId(id)
  const host = known && (await directory.byId(known))?.hosts[0]
  if (host) return as('host', host)
  throw new ConfigInvalid(
    `No header, domain or host names tenant ${quote(id)}. Configure one, or call app.inject with what identifyBy reads.`,
  )
}

/**
 * Replaces services while `fn` runs, for every tenant and whatever `configureTenant` says. Singletons and tenant
 * services are built anew inside, so that those which depend on a replaced one get the replacement.
 *
 * @example
 * await withOverrides(app.tenancy, { mailer: asValue(fakeMailer) }, async () => { … })
 */
export async function withOverrides<C extends object, T>(
  tenancy: Tenancy<C>,
  overrides: NoInfer<{ [Name in keyof C]?: Resolver<Partial<C[Name]>> } & Record<string, Resolver<unknown>>>,
  fn: () => Awaitable<T>,
): Promise<T> {
  const runtime = runtimeOf(tenancy)
  const { root } = runtime
  const { cache } = root.container
  await runtime.start()

  const entries = entriesOf(overrides)
  const { pinned } = root
  const registrations: Registrations = new Map(root.registrations)
  const singletons = new Map(cache)
  // A name that only some tenants have stays out of the root, where awilix could not take it back.
  root.register(entries.filter(([name]) => registrations.has(name)))
  root.pinned = new Map([...pinned, ...entries])
  cache.clear()
  let lifecycle: Lifecycle | undefined
  try {
    lifecycle = root.newLifecycle()
    await root.detached(() => lifecycle?.start())
    await rebuildTenants(runtime)
    return await fn()
  } finally {
    await root.detached(() => lifecycle?.stop())
    const built = [...cache.values()]
    cache.clear()
    for (const [name, entry] of singletons) cache.set(name, entry)
    root.pinned = pinned
    root.registrations.clear()
    root.install(registrations)
    await rebuildTenants(runtime)
    for (const { resolver, value } of built.reverse()) await (resolver as MarkedResolver).dispose?.(value)
  }
}

async function rebuildTenants({ opened }: Runtime): Promise<void> {
  if (!opened) return
  opened.cache.evictAll('evicted')
  await opened.cache.disposalOf(opened.cache.all().filter((container) => container.leases === 0))
}

/**
 * Runs `fn`, and rolls back all that any tenant of this tenancy wrote meanwhile, in injected requests and jobs too.
 *
 * @example
 * it('adds a note', () => withRollback(app.tenancy, async () => { … }))
 */
export async function withRollback<T>(tenancy: Pick<Tenancy, 'start'>, fn: () => Awaitable<T>): Promise<T> {
  const { databases } = await runtimeOf(tenancy).start()
  return databases.withRollback(fn)
}
