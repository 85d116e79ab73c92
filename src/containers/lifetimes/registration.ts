import type { AwilixContainer, DisposableResolverOptions, Resolver } from 'awilix'
import { ConfigInvalid, quote } from '../../errors.js'
import type { Tenant } from '../../stores/tenant.js'
import { type LifecycleOptions, lifecycleOptionsOf } from '../lifecycle/lifecycle-options.js'

export type Name = string | symbol
export type Lifetime = 'singleton' | 'tenant' | 'scoped' | 'transient'
export type Registrations = Map<Name, Registration>

/** A user's resolver with its lifetime settled. The running containers and `verify` both work from these. */
export interface Registration {
  readonly name: Name
  readonly lifetime: Lifetime
  /** For a transient: anything may keep it. What it depends on is still checked. */
  readonly leakSafe?: boolean
  readonly builtIn?: boolean
  /** Only a live request can supply it. */
  readonly needsRequest?: boolean
  /** For one of several implementations: whether this tenant uses it. */
  readonly usedBy?: (tenant: Tenant) => boolean
  /** For a registration that a tenant builds on under another name: the one in the root. */
  readonly original?: Registration
  /** For a composed resolver: the registrations that it is made of. */
  readonly parts?: readonly Registration[]
  readonly isPart?: boolean
  readonly lifecycle?: LifecycleOptions
  readonly build: (container: AwilixContainer) => unknown
  readonly dispose?: (value: unknown) => unknown
}

/** How a composed resolver registers what it is made of, so that each part has a lifetime and a disposer of its own. */
export interface Parts {
  readonly name: Name
  readonly forTenant: boolean
  add(suffix: string, resolver: unknown, usedBy?: Registration['usedBy']): Registration
  /** The registration that this one replaces. */
  inherited(caller: string): Registration
}

export type Compose = (parts: Parts) => Omit<Registration, 'name'>

export const PER_TENANT = Symbol.for('fastify-tenantry.perTenant')
export const COMPOSE = Symbol.for('fastify-tenantry.compose')
export const REGISTRATION = Symbol.for('fastify-tenantry.registration')

export type MarkedResolver<T = unknown> = Resolver<T> &
  LifecycleOptions<T> &
  DisposableResolverOptions<T> & { [PER_TENANT]?: boolean; [COMPOSE]?: Compose; [REGISTRATION]?: Registration }

interface Place {
  /** Inside `configureTenant`, where `.singleton()` means one per tenant. */
  forTenant: boolean
  existing(name: Name): Registration | undefined
}

export function label(name: Name): string {
  return typeof name === 'string' ? name : (name.description ?? 'symbol')
}

export function isResolver(value: unknown): value is MarkedResolver {
  return typeof value === 'object' && value !== null && 'resolve' in value && typeof value.resolve === 'function'
}

export function entriesOf(resolvers: object): [Name, unknown][] {
  return Reflect.ownKeys(resolvers)
    .filter((name) => Object.prototype.propertyIsEnumerable.call(resolvers, name))
    .map((name): [Name, unknown] => [name, Reflect.get(resolvers, name)])
    .filter(([, resolver]) => resolver !== undefined)
}

/** Turns users' resolvers into registrations. A composed resolver gives several: its parts get symbols for names. */
export function toRegistrations(entries: Iterable<[Name, unknown]>, place: Place): Registrations {
  const registrations: Registrations = new Map()
  const keep = (registration: Registration) => {
    registrations.set(registration.name, registration)
    return registration
  }
  const renamed = (registration: Registration, name: Name): Registration => ({
    ...registration,
    name,
    original: place.forTenant ? (registration.original ?? registration) : undefined,
  })

  function add(name: Name, resolver: unknown, within: Within): Registration {
    if (!isResolver(resolver)) {
      throw new ConfigInvalid(
        `${quote(label(name))} is not an awilix resolver. Wrap it in asClass(), asFunction() or asValue().`,
      )
    }
    const { usedBy } = within
    const isPart = name !== within.top
    const compose = resolver[COMPOSE]
    const adopted = resolver[REGISTRATION]
    if (adopted) return keep({ ...renamed(adopted, name), usedBy, isPart })
    if (!compose) return keep({ name, usedBy, isPart, ...plain(resolver, place.forTenant, within.perTenant) })

    const perTenant = within.perTenant || resolver[PER_TENANT] === true
    const parts: Registration[] = []
    const asPart = (registration: Registration) => {
      parts.push(registration)
      return registration
    }
    const composed = compose({
      name,
      forTenant: place.forTenant,
      add: (suffix, part, partUsedBy) =>
        asPart(add(Symbol(label(name) + suffix), part, { top: within.top, perTenant, usedBy: partUsedBy ?? usedBy })),
      inherited: (caller) => {
        const existing = place.existing(within.top)
        if (!existing) {
          throw new ConfigInvalid(
            `${caller} builds on ${quote(label(within.top))}, but nothing is registered under that name. Register it in services.`,
          )
        }
        return asPart(keep({ ...renamed(existing, Symbol(`${label(name)}.base`)), isPart: true }))
      },
    })
    return keep({ name, usedBy, isPart, parts, ...composed })
  }

  for (const [name, resolver] of entries) add(name, resolver, { top: name, perTenant: false, usedBy: undefined })
  return registrations
}

interface Within {
  top: Name
  /** Inside `perTenant()`, which gives its lifetime to the parts that have none. */
  perTenant: boolean
  usedBy: Registration['usedBy']
}

function plain(resolver: MarkedResolver, forTenant: boolean, inPerTenant: boolean): Omit<Registration, 'name'> {
  const leakSafe = resolver.isLeakSafe === true
  let lifetime: Lifetime = inPerTenant && !leakSafe ? 'tenant' : 'transient'
  if (resolver[PER_TENANT]) lifetime = 'tenant'
  else if (resolver.lifetime === 'SINGLETON') lifetime = forTenant ? 'tenant' : 'singleton'
  else if (resolver.lifetime === 'SCOPED') lifetime = 'scoped'
  const lifecycle = lifecycleOptionsOf(resolver)
  return { lifetime, leakSafe, lifecycle, build: (container) => resolver.resolve(container), dispose: resolver.dispose }
}
