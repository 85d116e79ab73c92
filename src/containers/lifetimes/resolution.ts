import { type AwilixContainer, AwilixResolutionError, type ResolveOptions } from 'awilix'
import { channels } from '../../diagnostics.js'
import { LifetimeViolation, NoCurrentTenant, quote, ScopeClosed } from '../../errors.js'
import { cacheOf } from '../awilix-internals.js'
import { type OwningTenant, ownershipOf } from '../ownership.js'
import { guardedContainer, languageProperty } from './guarded-container.js'
import { describeViolation, holderOf, outlives, printPath } from './lifetimes.js'
import { label, type MarkedResolver, type Name, REGISTRATION, type Registration } from './registration.js'

interface OwningRoot {
  readonly container: AwilixContainer
  readonly state: OwningTenant['state']
  /** Names that only `configureTenant` registers. */
  readonly tenantOnlyNames: ReadonlySet<Name>
  detached<T>(fn: () => T): T
}

/**
 * Builds services and enforces their lifetimes. awilix has no tenant lifetime and loses sight of a kept cradle, so a
 * singleton or tenant service is built from a guarded container, and whatever it asks for comes back here.
 */
export class Resolution {
  readonly #root: OwningRoot
  /** What is being built at this moment. Resolving is synchronous, so one stack serves every container. */
  readonly #stack: Registration[] = []

  constructor(root: OwningRoot) {
    this.#root = root
  }

  /** The resolver that stands for `registration` in awilix. Where awilix's cache is the wrong one, it sees a transient. */
  resolverFor(registration: Registration): MarkedResolver {
    const resolver = {
      [REGISTRATION]: registration,
      resolve: (container: AwilixContainer) => this.#resolve(registration, container),
    }
    const { lifetime, original, dispose } = registration
    if (lifetime === 'singleton' && !original) return { ...resolver, lifetime: 'SINGLETON', dispose }
    if (lifetime === 'scoped') return { ...resolver, lifetime: 'SCOPED', dispose }
    return { ...resolver, isLeakSafe: true }
  }

  #resolve(registration: Registration, container: AwilixContainer): unknown {
    const refused = this.#stack.length > 0 && outlives(holderOf(this.#stack), registration)
    if (refused) {
      // A transient is built first: if it reaches something shorter-lived still, that is the more useful path.
      if (registration.lifetime === 'transient') this.#build(registration, container)
      throw new LifetimeViolation(describeViolation(this.#stack, registration))
    }
    if (registration.lifetime === 'singleton') return this.#singleton(registration.original ?? registration)
    if (registration.lifetime === 'tenant') return this.#tenantService(registration, container)
    if (registration.lifetime === 'scoped') this.#refuseOutsideScope(registration, container)
    return this.#build(registration, container)
  }

  #refuseOutsideScope(registration: Registration, container: AwilixContainer): void {
    const isRoot = container === this.#root.container
    if (!isRoot && container !== ownershipOf(container).tenant?.container) return
    throw new LifetimeViolation(
      `${quote(label(registration.name))} belongs to one request or job, but was asked of ${isRoot ? 'the root' : "a tenant's"} container, which would share one instance among all of them (${this.#pathTo(registration)}). Resolve it from request.diScope, or with tenancy.resolve() or tenancy.run().`,
    )
  }

  #singleton(registration: Registration): unknown {
    const cached = cacheOf(this.#root.container).get(registration.name)
    return cached ? cached.value : this.#buildLongLived(registration, this.#root)
  }

  #tenantService(registration: Registration, container: AwilixContainer): unknown {
    const { tenant } = ownershipOf(container)
    if (!tenant) {
      throw new NoCurrentTenant(
        `${quote(label(registration.name))} belongs to a tenant, but was resolved where there is no tenant (${this.#pathTo(registration)}). Resolve it on a route that has a tenant, or inside tenancy.run(id, fn).`,
      )
    }
    if (registration.builtIn && tenant.state !== 'disposed') return tenant.builtIn(registration)
    const cache = cacheOf(tenant.container)
    const cached = cache.get(registration.name)
    if (cached) return cached.value

    const value = this.#buildLongLived(registration, tenant)
    if (value instanceof Promise) {
      value.catch(() => cache.get(registration.name)?.value === value && cache.delete(registration.name))
    }
    return value
  }

  #buildLongLived(registration: Registration, { container, state }: OwningRoot | OwningTenant): unknown {
    if (state !== 'open') {
      throw new ScopeClosed(
        `${quote(label(registration.name))} can't be resolved: its container is disposed (${this.#pathTo(registration)}). A timer or listener has probably outlived its service. Stop it in that service's disposer.`,
      )
    }
    if (this.#stack.includes(registration)) throw this.#unresolved(registration.name, 'Cyclic dependencies detected.')
    const guarded = this.#guardedFor([registration], container)
    const value = this.#root.detached(() => this.#build(registration, guarded))
    const resolver: MarkedResolver = { resolve: () => value, dispose: registration.dispose }
    cacheOf(container).set(registration.name, { resolver, value })
    return value
  }

  #build(registration: Registration, container: AwilixContainer): unknown {
    const started = channels.serviceResolve.hasSubscribers ? performance.now() : undefined
    this.#stack.push(registration)
    try {
      return registration.build(container)
    } finally {
      this.#stack.pop()
      if (started !== undefined) {
        channels.serviceResolve.publish({
          tenantId: ownershipOf(container).tenant?.id,
          name: label(registration.name),
          lifetime: registration.lifetime,
          durationMs: performance.now() - started,
        })
      }
    }
  }

  /** `chain` is a singleton or tenant service, and the transients through which it asks. */
  #guardedFor(chain: readonly Registration[], container: AwilixContainer): AwilixContainer {
    return guardedContainer(container, (name, options) => {
      const depth = this.#stack.length
      // A kept cradle is used when its service is no longer being built.
      if (this.#stack.at(-1) !== chain.at(-1)) this.#stack.push(...chain)
      try {
        return this.#resolveFor(chain, container, name, options)
      } finally {
        this.#stack.length = depth
      }
    })
  }

  #resolveFor(chain: readonly Registration[], container: AwilixContainer, name: Name, options?: ResolveOptions) {
    const resolver: MarkedResolver | null = container.getRegistration(name)
    const registration = resolver?.[REGISTRATION]
    if (registration?.lifetime === 'transient') {
      if (chain.includes(registration)) throw this.#unresolved(name, 'Cyclic dependencies detected.')
      return this.#resolve(registration, this.#guardedFor([...chain, registration], container))
    }
    if (registration) return this.#resolve(registration, container)

    if (options?.allowUnregistered) return undefined
    if (container === this.#root.container && this.#root.tenantOnlyNames.has(name)) {
      throw new LifetimeViolation(describeViolation(this.#stack, { name, lifetime: 'tenant' }))
    }
    const property = languageProperty(container, name)
    if (property) return property.value
    throw this.#unresolved(name)
  }

  #pathTo(registration: Registration): string {
    return printPath([...this.#stack, registration])
  }

  #unresolved(name: Name, reason?: string): Error {
    const path = this.#stack.map((step) => ({ name: label(step.name), lifetime: 'TRANSIENT' as const }))
    return new AwilixResolutionError(label(name), path, reason)
  }
}
