import type { Resolver } from 'awilix'
import { ConfigInvalid } from '../../errors.js'
import { label } from '../lifetimes/registration.js'
import { composed } from './resolvers.js'

/** Gets the service, and a cradle for what the decorator itself needs. Annotate the cradle to type it. */
export type Decorator<T, Needs = never> = (inner: T, cradle: Needs) => T

export interface MethodCall {
  /** The name that the service is registered under. */
  readonly service: string
  readonly method: string
  readonly args: unknown[]
  /** Calls the method, with `args` or with the arguments given. */
  proceed(args?: unknown[]): unknown
}

export type Interceptor<Needs = never> = (call: MethodCall, cradle: Needs) => unknown

/**
 * Wraps a service, which keeps its lifetime; its disposer gets the unwrapped instance. With no resolver, in
 * `configureTenant`, it wraps the registration of that name for one tenant.
 *
 * @example
 * services: { prices: decorate(perTenant(asClass(Prices)), (inner) => new CachedPrices(inner)) }
 */
export function decorate<T, Needs = never>(resolver: Resolver<T>, decorator: Decorator<NoInfer<T>, Needs>): Resolver<T>
export function decorate<T, Needs = never>(decorator: Decorator<T, Needs>): Resolver<T>
export function decorate(...args: unknown[]): Resolver<unknown> {
  return wrap('decorate()', args, (decorator, inner, cradle) => decorator(inner, cradle))
}

/**
 * Runs `interceptor` around each call of a service's methods. With no resolver it works as `decorate` does.
 *
 * @example
 * intercept(asClass(Orders).scoped(), (call, cradle: { unitOfWork: UnitOfWork }) =>
 *   cradle.unitOfWork.run(() => call.proceed()))
 */
export function intercept<T extends object, Needs = never>(
  resolver: Resolver<T>,
  interceptor: Interceptor<Needs>,
): Resolver<T>
export function intercept<T extends object, Needs = never>(interceptor: Interceptor<Needs>): Resolver<T>
export function intercept(...args: unknown[]): Resolver<unknown> {
  return wrap('intercept()', args, (interceptor, inner, cradle, service) =>
    intercepted(inner, service, (call) => interceptor(call, cradle)),
  )
}

type Callback = (...args: unknown[]) => unknown

function wrap(
  caller: string,
  args: unknown[],
  apply: (callback: Callback, inner: unknown, cradle: object, service: string) => unknown,
): Resolver<unknown> {
  const callback = args.at(-1)
  if (typeof callback !== 'function') throw new ConfigInvalid(`The last argument of ${caller} must be a function.`)
  return composed(caller, (parts) => {
    const inner = args.length > 1 ? parts.add('.inner', args[0]) : parts.inherited(caller)
    const service = label(parts.name).replace(/(\.inner)+$/, '')
    return {
      // One tenant's wrapper round the process's singleton must not be cached for the process.
      lifetime: parts.forTenant && inner.lifetime === 'singleton' ? 'tenant' : inner.lifetime,
      leakSafe: inner.leakSafe,
      build: (container) => apply(callback as Callback, container.resolve(inner.name), container.cradle, service),
    }
  })
}

/** Methods and getters run on the real instance, never on the proxy, because `#private` fields exist there alone. */
function intercepted(target: unknown, service: string, around: (call: MethodCall) => unknown): unknown {
  if (target instanceof Promise) return target.then((value) => intercepted(value, service, around))
  if (typeof target !== 'object' || target === null) {
    throw new ConfigInvalid(
      `intercept() needs an object with methods, but "${service}" is not an object. Use decorate() to wrap it.`,
    )
  }

  const wrappers = new Map<string | symbol, { method: unknown; wrapper: Callback }>()
  const wrapperFor = (key: string | symbol, method: Callback): Callback => {
    const invoke = (args: unknown[]) => {
      const result = method.apply(target, args)
      return result === target ? proxy : result
    }
    if (typeof key === 'symbol' || key === 'then' || key in Object.prototype) return (...args) => invoke(args)
    return (...args) => around({ service, method: key, args, proceed: (changed = args) => invoke(changed) })
  }

  // The proxy stands over a blank object: over a frozen service it would not be allowed to hand out wrappers.
  const proxy: object = new Proxy(Object.create(Object.getPrototypeOf(target)), {
    get(_blank, key) {
      const method: unknown = Reflect.get(target, key)
      if (typeof method !== 'function' || key === 'constructor') return method
      const known = wrappers.get(key)
      if (known?.method === method) return known.wrapper
      const wrapper = wrapperFor(key, method as Callback)
      wrappers.set(key, { method, wrapper })
      return wrapper
    },
    set: (_blank, key, value) => Reflect.set(target, key, value),
    has: (_blank, key) => Reflect.has(target, key),
    deleteProperty: (_blank, key) => Reflect.deleteProperty(target, key),
    ownKeys: () => Reflect.ownKeys(target),
    getOwnPropertyDescriptor(_blank, key) {
      const descriptor = Reflect.getOwnPropertyDescriptor(target, key)
      return descriptor && { ...descriptor, configurable: true }
    },
  })
  return proxy
}
