import type { AwilixContainer, ContainerOptions } from 'awilix'
import type { Logger } from '../log.js'
import type { Registration } from './lifetimes/registration.js'

/** Shared, because a resolver may come from the other copy of this package, ES module or CommonJS. */
const HOME = Symbol.for('fastify-tenantry.home')

/** A tenant container, as far as resolving needs to know it. */
export interface TenantHome {
  readonly container: AwilixContainer
  readonly id: string
  readonly state: 'open' | 'disposing' | 'disposed'
  builtIn(registration: Registration): unknown
}

/** Whom a container belongs to. A resolver learns its tenant from this, and never from the async context. */
export interface Home {
  readonly tenant: TenantHome | undefined
  readonly owner: { readonly log: Logger; readonly request?: unknown; readonly reply?: unknown }
}

/** awilix gives each scope a copy of its parent's options, which passes a home down for far less than a registration. */
type WithHome = { readonly options: ContainerOptions & { [HOME]?: Home } }

export function setHome(container: WithHome, home: Home): void {
  container.options[HOME] = home
}

export function hasHome(container: WithHome): boolean {
  return container.options[HOME] !== undefined
}

export function homeOf(container: WithHome): Home {
  const home = container.options[HOME]
  if (home) return home
  throw new TypeError('This resolver works only in the containers of a tenancy.')
}
