import type { AwilixContainer } from 'awilix'
import type { Logger } from '../log.js'
import type { Registration } from './registration.js'

export const HOME = Symbol('fastify-tenantry')

/** A tenant container, as far as resolving needs to know it. */
export interface TenantHome {
  readonly container: AwilixContainer
  readonly id: string
  readonly state: 'open' | 'disposing' | 'disposed'
  builtIn(registration: Registration): unknown
}

/**
 * Says whom a container belongs to. Each one registers its own, so a resolver learns its tenant from the container that
 * it is resolved in, and never from the async context. It is its own resolver, to spare a request an allocation.
 */
export class Home {
  constructor(
    readonly tenant: TenantHome | undefined,
    readonly owner: { readonly log: Logger; readonly request?: unknown; readonly reply?: unknown },
  ) {}

  resolve(): this {
    return this
  }
}

export function homeOf(container: AwilixContainer): Home {
  const home = container.getRegistration(HOME)
  if (home instanceof Home) return home
  throw new TypeError('This resolver works only in the containers of a tenancy.')
}
