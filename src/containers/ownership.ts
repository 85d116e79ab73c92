import type { AwilixContainer, ContainerOptions } from 'awilix'
import type { Logger } from '../log.js'
import type { Registration } from './lifetimes/registration.js'

/** Shared, because a resolver may come from the other copy of this package, ES module or CommonJS. */
const OWNERSHIP = Symbol.for('fastify-tenantry.home')

/** A tenant container, as far as resolving needs to know it. */
export interface OwningTenant {
  readonly container: AwilixContainer
  readonly id: string
  readonly state: 'open' | 'disposing' | 'disposed'
  builtIn(registration: Registration): unknown
}

/** Whom a container belongs to. A resolver learns its tenant from this, and never from the async context. */
export interface Ownership {
  readonly tenant: OwningTenant | undefined
  readonly owner: { readonly log: Logger; readonly request?: unknown; readonly reply?: unknown }
}

/** awilix gives each scope a copy of its parent's options, which passes this down for far less than a registration. */
type WithOwnership = { readonly options: ContainerOptions & { [OWNERSHIP]?: Ownership } }

export function setOwnership(container: WithOwnership, ownership: Ownership): void {
  container.options[OWNERSHIP] = ownership
}

export function hasOwnership(container: WithOwnership): boolean {
  return container.options[OWNERSHIP] !== undefined
}

export function ownershipOf(container: WithOwnership): Ownership {
  const ownership = container.options[OWNERSHIP]
  if (ownership) return ownership
  throw new TypeError('This resolver works only in the containers of a tenancy.')
}
