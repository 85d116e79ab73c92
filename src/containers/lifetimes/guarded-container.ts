import {
  type AwilixContainer,
  asClass,
  asFunction,
  type BuildResolverOptions,
  type Constructor,
  type FunctionReturning,
  isClass,
  type ResolveOptions,
  type Resolver,
} from 'awilix'
import { ConfigInvalid } from '../../errors.js'
import { isResolver, type Name } from './registration.js'

export type Buildable = Resolver<unknown> | Constructor<unknown> | FunctionReturning<unknown>

/**
 * The container as one service sees it: every way of resolving through it, now or from a cradle that the service keeps,
 * ends in `resolve`, which knows who is asking.
 */
export function guardedContainer(
  container: AwilixContainer,
  resolve: (name: Name, options?: ResolveOptions) => unknown,
): AwilixContainer {
  const cradle = new Proxy(
    {},
    {
      get: (_target, name) => resolve(name),
      set: (_target, name, value) => Reflect.set(container.cradle, name, value),
      ownKeys: () => Reflect.ownKeys(container.cradle),
      getOwnPropertyDescriptor: (_target, name) => Reflect.getOwnPropertyDescriptor(container.cradle, name),
    },
  )
  const build = (target: Buildable, options?: BuildResolverOptions<unknown>) =>
    toResolver(target, options).resolve(guarded)
  const guarded: AwilixContainer = Object.create(container, {
    cradle: { value: cradle },
    resolve: { value: resolve },
    build: { value: build },
    register: { value: refuseRegister },
  })
  return guarded
}

/** What awilix answers for a name that is not registered but that the language asks for, such as `then`. */
export function languageProperty(container: AwilixContainer, name: Name): { value: unknown } | undefined {
  const value = container.resolve(name, { allowUnregistered: true })
  return value !== undefined || name === 'then' ? { value } : undefined
}

export function toResolver(target: Buildable, options?: BuildResolverOptions<unknown>): Resolver<unknown> {
  if (isResolver(target)) return target
  return isClass(target as FunctionReturning<unknown>)
    ? asClass(target as Constructor<unknown>, options)
    : asFunction(target as FunctionReturning<unknown>, options)
}

function refuseRegister(): never {
  throw new ConfigInvalid(
    'A service may not register in the container that builds it. Register the name in services or in configureTenant instead.',
  )
}
