import type { Resolver } from 'awilix'
import type { Lifecycle } from '../containers/lifecycle/lifecycle.js'
import { entriesOf, type MarkedResolver, type Registrations } from '../containers/lifetimes/registration.js'
import type { Awaitable, Tenancy } from '../tenancy/cradle.js'
import { runtimeOf } from '../tenancy/create-tenancy.js'
import type { Runtime } from '../tenancy/runtime.js'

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
