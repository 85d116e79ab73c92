import { AwilixResolutionError, type Resolver } from 'awilix'
import { ConfigInvalid } from '../../errors.js'
import type { Logger } from '../../log.js'
import { COMPOSE, type Compose, isResolver, type MarkedResolver, PER_TENANT } from '../lifetimes/registration.js'
import { ownershipOf } from '../ownership.js'

/**
 * One instance for each tenant, built on first use and disposed with the tenant's container.
 *
 * @example
 * services: { mailer: perTenant(asClass(Mailer).disposer((mailer) => mailer.close())) }
 */
export function perTenant<R extends Resolver<unknown>>(resolver: R): R {
  if (!isResolver(resolver)) {
    throw new ConfigInvalid('perTenant() takes an awilix resolver, such as perTenant(asClass(Mailer)).')
  }
  // Transient, so that a container which is no tenancy's root yet can't cache it for everyone.
  return { ...resolver, lifetime: 'TRANSIENT', [PER_TENANT]: true }
}

/**
 * Declares a name that a hook supplies with `request.diScope.register`, so that types and `verify` know it.
 *
 * @example
 * services: { user: fromRequest<User>() }
 */
export function fromRequest<T>(): Resolver<T> {
  return composed('fromRequest()', ({ name }) => ({
    lifetime: 'scoped',
    needsRequest: true,
    build: () => {
      throw new AwilixResolutionError(
        name,
        [],
        'It is declared with fromRequest(), but nothing has registered it in this scope. Call request.diScope.register() in a hook that runs first.',
      )
    },
  }))
}

/**
 * A logger for a service of any lifetime. Its lines carry the tenant's id, and in a request the request's id.
 *
 * @example
 * services: { log: asLogger() }
 */
export function asLogger(): Resolver<Logger> {
  return { isLeakSafe: true, resolve: (container) => ownershipOf(container).owner.log }
}

/** A resolver that gets its meaning when a tenancy registers it. */
export function composed<T>(caller: string, compose: Compose): Resolver<T> {
  const resolver: MarkedResolver<T> = {
    [COMPOSE]: compose,
    resolve: () => {
      throw new ConfigInvalid(
        `${caller} can't be registered in a scope or built directly. Register it in services, in configureTenant or in the root container.`,
      )
    },
  }
  return resolver
}
