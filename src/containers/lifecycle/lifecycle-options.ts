import type { AwilixContainer } from 'awilix'
import { ConfigInvalid } from '../../errors.js'

/** Which resolver options a tenancy honours. Left out, an option is ignored with a warning; `false` ignores it silently. */
export interface LifecycleSwitches {
  /** Calls the `asyncInit` of singletons at start, and of tenant services before their tenant serves. */
  asyncInit?: boolean
  /** Calls the `asyncDispose` of singletons and tenant services, before the disposers of their container. */
  asyncDispose?: boolean
  /** Builds the singletons and tenant services that have `eagerInject` before they are first asked for. */
  eagerInject?: boolean
}

export const SWITCHES = ['eagerInject', 'asyncInit', 'asyncDispose'] as const
export type Switch = (typeof SWITCHES)[number]

/** `true` for the method `asyncInit`, the name of another method, or a function. */
type InitMethod<T> = boolean | string | (<U extends T>(instance: U, container: AwilixContainer) => unknown)

/** The resolver options of awilix-manager, which `@fastify/awilix` uses. */
export interface LifecycleOptions<T = unknown> {
  asyncInit?: InitMethod<T> | { method?: InitMethod<T>; nonBlocking?: boolean }
  /** Lower goes first. Default 1. */
  asyncInitPriority?: number
  asyncDispose?: boolean | string | (<U extends T>(instance: U) => unknown)
  /** Lower goes first. Default 1. */
  asyncDisposePriority?: number
  /** `true`, or the name of a method to call once the service is built. */
  eagerInject?: boolean | string
  /** `false` turns off the options above. The service can still be resolved. */
  enabled?: boolean
}

declare module 'awilix' {
  // Inherited, because awilix-manager declares the same properties, and two declarations would have to be identical.
  interface ResolverOptions<T> extends LifecycleOptions<T> {}
}

export function lifecycleOptionsOf(resolver: LifecycleOptions): LifecycleOptions | undefined {
  return resolver.enabled !== false && SWITCHES.some((name) => resolver[name]) ? resolver : undefined
}

export function initOf({ asyncInit }: LifecycleOptions): { method: InitMethod<unknown>; nonBlocking: boolean } {
  if (typeof asyncInit !== 'object') return { method: asyncInit ?? false, nonBlocking: false }
  return { method: asyncInit.method ?? true, nonBlocking: asyncInit.nonBlocking === true }
}

/** `service` is the quoted name of the service that has these options. */
export function checkLifecycleOptions(options: LifecycleOptions, option: Switch, service: string): void {
  const refuse = (name: string, expected: string) => {
    throw new ConfigInvalid(`The resolver option ${name} of ${service} must be ${expected}.`)
  }
  if ('enabled' in options && options.enabled !== true) refuse('enabled', 'true or false, or be left out')
  const method = option === 'asyncInit' ? initOf(options).method : options[option]
  const named = typeof method === 'boolean' || typeof method === 'string'
  if (option === 'eagerInject') {
    if (!named) refuse(option, 'true or the name of a method')
    return
  }
  if (!named && typeof method !== 'function') refuse(option, 'true, the name of a method, or a function')
  const priority = options[`${option}Priority`] ?? 1
  if (typeof priority !== 'number' || Number.isNaN(priority)) refuse(`${option}Priority`, 'a number')
}
