import { inspect } from 'node:util'
import {
  type AwilixContainer,
  AwilixError,
  AwilixResolutionError,
  type LifetimeType,
  type ResolveOptions,
} from 'awilix'
import type { Logger } from '../../log.js'
import { type Cache, cacheOf, DISPOSE_IS_FINAL, scopeWithCache } from '../awilix-internals.js'
import { disposeCache } from '../dispose.js'
import { type Buildable, toResolver } from '../lifetimes/guarded-container.js'
import { isResolver, type MarkedResolver, type Name } from '../lifetimes/registration.js'

export interface Resolving {
  readonly name: Name
  readonly lifetime: LifetimeType
}

/** What all the scopes of a tenancy share. */
export interface ScopeRoot {
  readonly container: AwilixContainer
  /** What the scopes are resolving at this moment, outermost first. */
  readonly resolving: Resolving[]
  detached<T>(fn: () => T): T
}

type Arguments<Method extends keyof AwilixContainer> = AwilixContainer[Method] extends (...args: infer A) => unknown
  ? A
  : never

const RANK = { TRANSIENT: 0, SCOPED: 1, SINGLETON: 2 }
/** What `console.log`, spreading and the like ask of a cradle. awilix has an answer to each. */
const LANGUAGE_NAMES = new Set<Name>(['inspect', 'toString', inspect.custom, Symbol.toStringTag, Symbol.iterator])

/**
 * The scope of a request or job. It behaves as a scope of a strict awilix container does, but awilix's `createScope`
 * costs about as much as the rest of a request. So this class resolves, registers and disposes by itself, and makes a
 * real scope, its real, only for what is rare. The real shares the cache, and takes over the registrations.
 *
 * The container's methods are arrow functions, because awilix and applications call them without their object.
 */
export class LightScope {
  readonly options: AwilixContainer['options']
  readonly cradle: object
  readonly cache: Cache = new Map()
  readonly #root: ScopeRoot
  readonly #parent: AwilixContainer | LightScope
  #own: Record<Name, MarkedResolver> | undefined = undefined
  #real: AwilixContainer | undefined = undefined
  #state: 'open' | 'disposing' | 'disposed' = 'open'

  constructor(root: ScopeRoot, parent: AwilixContainer | LightScope) {
    this.#root = root
    this.#parent = parent
    this.options = { ...parent.options }
    this.cradle = scopeCradle(this)
  }

  /** This object, under awilix's type, whose overloads a class can't repeat. */
  get container(): AwilixContainer {
    return this as unknown as AwilixContainer
  }

  get registrations(): AwilixContainer['registrations'] {
    return this.#awilixScope().registrations
  }

  readonly resolve = (name: Name, options?: ResolveOptions): unknown => {
    if (this.#state === 'disposed') throw this.#refusal(name, 'Container has been disposed.')
    const resolver = this.getRegistration(name)
    for (const step of this.#root.resolving) {
      if (step.name === name) throw this.#refusal(name, 'Cyclic dependencies detected.')
    }
    if (name === 'toJSON' || name === 'constructor') return this.#awilixScope().resolve(name)
    if (resolver) return this.#instance(name, resolver)
    if (LANGUAGE_NAMES.has(name)) return this.#awilixScope().resolve(name)
    if (name === 'then' || options?.allowUnregistered) return undefined
    throw this.#refusal(name)
  }

  readonly getRegistration = (name: Name): MarkedResolver | null =>
    this.#real ? this.#real.getRegistration(name) : (this.#own?.[name] ?? this.#parent.getRegistration(name))

  readonly hasRegistration = (name: Name): boolean => Boolean(this.getRegistration(name))

  readonly register = (name: Name | Record<Name, MarkedResolver>, resolver: MarkedResolver): this => {
    if (typeof name === 'string' || typeof name === 'symbol') {
      this.#register(name, resolver)
      return this
    }
    for (const key of Object.keys(name)) this.#register(key, name[key] as MarkedResolver)
    for (const key of Object.getOwnPropertySymbols(name)) this.#register(key, name[key] as MarkedResolver)
    return this
  }

  /** A child of the real scope would not know what this scope is resolving, and would miss cycles and lifetime leaks. */
  readonly createScope = (): LightScope => new LightScope(this.#root, this)

  readonly build = (target: Buildable, options?: Arguments<'build'>[1]): unknown =>
    isResolver(target) || typeof target === 'function'
      ? toResolver(target, options).resolve(this.container)
      : this.#awilixScope().build(target, options)

  readonly loadModules = (...args: Arguments<'loadModules'>): this | Promise<this> => {
    const loaded: unknown = this.#awilixScope().loadModules(...args)
    return loaded instanceof Promise ? loaded.then(() => this) : this
  }

  /** For the application. Order and errors differ by version of awilix, so the real scope does the work. */
  readonly dispose = async (...args: Arguments<'dispose'>): Promise<void> => {
    if (this.#state === 'disposed') return
    if (this.#state === 'disposing') throw new AwilixError('Container disposal already in progress.')
    if (DISPOSE_IS_FINAL) this.#state = 'disposing'
    try {
      await this.#awilixScope().dispose(...args)
    } finally {
      if (DISPOSE_IS_FINAL) this.#state = 'disposed'
    }
  }

  readonly inspect = (): string => this.#awilixScope().inspect(0);

  [inspect.custom](): string {
    return this.inspect()
  }

  awilixCradle(): object {
    return this.#awilixScope().cradle
  }

  /** For the end of the request or job, which is final on every version. Gives a promise only if there are disposers. */
  end(owner: { readonly log: Logger }): Promise<void> | undefined {
    if (this.#state !== 'open') return undefined
    this.#state = 'disposing'
    const disposal = disposeCache(this.cache, owner, this.#root)
    if (!disposal) this.#state = 'disposed'
    return disposal?.then(() => {
      this.#state = 'disposed'
    })
  }

  #register(name: Name, resolver: MarkedResolver): void {
    // awilix refuses a singleton here, in its own words.
    if (this.#real || resolver.lifetime === 'SINGLETON') {
      this.#awilixScope().register(name, resolver)
      return
    }
    const own: Record<Name, MarkedResolver> = this.#own ?? Object.create(null)
    own[name] = resolver
    this.#own = own
  }

  #instance(name: Name, resolver: MarkedResolver): unknown {
    const { container: root, resolving } = this.#root
    const lifetime = resolver.lifetime || 'TRANSIENT'
    const keeper = lifetime === 'SCOPED' ? this : lifetime === 'SINGLETON' ? root : undefined
    const cached = keeper && cacheOf(keeper).get(name)
    if (!cached && this.#state === 'disposing') {
      throw this.#refusal(name, 'Cannot resolve uncached dependencies while disposing.')
    }
    if (lifetime !== 'SINGLETON' && !resolver.isLeakSafe) this.#refuseLeak(name, lifetime)
    if (cached) return cached.value

    resolving.push({ name, lifetime })
    try {
      if (lifetime === 'TRANSIENT') return resolver.resolve(this.container)
      if (lifetime === 'SINGLETON') return root.resolve(name)
      if (lifetime !== 'SCOPED') throw this.#refusal(name, `Unknown lifetime "${lifetime}"`)
      const value = resolver.resolve(this.container)
      this.cache.set(name, { resolver, value })
      return value
    } finally {
      resolving.pop()
    }
  }

  #refuseLeak(name: Name, lifetime: LifetimeType): void {
    for (const step of this.#root.resolving) {
      if (step.lifetime === lifetime || !(RANK[step.lifetime] > RANK[lifetime])) continue
      const reason = `Dependency '${name.toString()}' has a shorter lifetime than its ancestor: '${step.name.toString()}'`
      throw this.#refusal(name, reason)
    }
  }

  #refusal(name: Name, reason?: string): Error {
    return new AwilixResolutionError(name, this.#root.resolving, reason)
  }

  #awilixScope(): AwilixContainer {
    if (this.#real) return this.#real
    const parent = this.#parent instanceof LightScope ? this.#parent.#awilixScope() : this.#parent
    const real = scopeWithCache(parent, this.cache)
    real.register(this.#own ?? {})
    this.#real = real
    this.#own = undefined
    return real
  }
}

interface CradleSource {
  resolve(name: Name): unknown
  awilixCradle(): object
}

/** The traps are methods, so that a request pays for one small object rather than for a closure each. */
class Traps implements ProxyHandler<object> {
  constructor(readonly source: CradleSource) {}

  get(_target: object, name: Name): unknown {
    return this.source.resolve(name)
  }

  set(_target: object, name: Name, value: unknown): boolean {
    return Reflect.set(this.source.awilixCradle(), name, value)
  }

  ownKeys(): Name[] {
    return Reflect.ownKeys(this.source.awilixCradle())
  }

  getOwnPropertyDescriptor(_target: object, name: Name): PropertyDescriptor | undefined {
    return Reflect.getOwnPropertyDescriptor(this.source.awilixCradle(), name)
  }
}

function describe(this: object): string {
  return Object.prototype.toString.call(this)
}

/** A cradle that reads through `source.resolve`, and leaves listing and assigning to one of awilix's own. */
function scopeCradle(source: CradleSource): object {
  return new Proxy({ [inspect.custom]: describe }, new Traps(source))
}
