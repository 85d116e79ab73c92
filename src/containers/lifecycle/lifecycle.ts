import type { AwilixContainer } from 'awilix'
import { ConfigInvalid, quote } from '../../errors.js'
import type { Logger } from '../../log.js'
import { cacheOf } from '../awilix-internals.js'
import { label, type Name } from '../lifetimes/registration.js'
import { initOf } from './lifecycle-options.js'
import type { LifecyclePlan, PlannedService } from './lifecycle-plan.js'

interface ContainerOwner {
  readonly container: AwilixContainer
  readonly log: Logger
}

/** Carries out `eagerInject`, `asyncInit` and `asyncDispose` for the root or for one tenant container. */
export class Lifecycle {
  readonly #owner: ContainerOwner
  readonly #plan: LifecyclePlan
  /** What `start` has resolved. A value that is registered with `asValue` is in no cache. */
  readonly #instances = new Map<Name, unknown>()
  readonly #finished = new Set<PlannedService>()
  #current: { name: Name; done: Promise<void> } | undefined
  #stopped = false

  constructor(owner: ContainerOwner, plan: LifecyclePlan) {
    this.#owner = owner
    this.#plan = plan
  }

  /** The service that `start` is waiting for. */
  get waitingFor(): string | undefined {
    return this.#current && label(this.#current.name)
  }

  /** After a failure it may be called again, and goes on with the service that failed. */
  async start(): Promise<void> {
    for (const service of this.#plan.eagerInject) await this.#step(service, () => this.#inject(service))
    for (const service of this.#plan.asyncInit) await this.#step(service, () => this.#init(service))
  }

  /** Calls `asyncDispose` on the services that have been built. It never rejects. */
  async stop(): Promise<void> {
    if (this.#stopped) return
    this.#stopped = true
    for (const service of this.#plan.asyncDispose) {
      const { name } = service
      const cached = cacheOf(this.#owner.container).get(name)
      const dispose = () => this.#dispose(service, cached ? cached.value : this.#instances.get(name))
      // An init that is still running may yet open something, and may never end, so nobody waits for its disposal.
      if (this.#current?.name === name) void this.#current.done.then(dispose, dispose)
      else if (cached || this.#instances.has(name)) await dispose()
    }
  }

  async #step(service: PlannedService, run: () => Promise<void>): Promise<void> {
    if (this.#stopped || this.#finished.has(service)) return
    this.#current = { name: service.name, done: run() }
    try {
      await this.#current.done
      this.#finished.add(service)
    } finally {
      this.#current = undefined
    }
  }

  async #inject({ name, options: { eagerInject } }: PlannedService): Promise<void> {
    const { instance } = await built(this.#resolve(name))
    if (typeof eagerInject === 'string') this.#leaveRunning(name, methodOf(instance, eagerInject, name)())
  }

  async #init({ name, options }: PlannedService): Promise<void> {
    const { container } = this.#owner
    const { method, nonBlocking } = initOf(options)
    const { instance } = await built(this.#resolve(name))
    if (method === false) return
    const result =
      typeof method === 'function'
        ? method(instance, container)
        : methodOf(instance, method === true ? 'asyncInit' : method, name)(container.cradle)
    if (nonBlocking) this.#leaveRunning(name, result)
    else await result
  }

  async #dispose({ name, options: { asyncDispose } }: PlannedService, value: unknown): Promise<void> {
    try {
      const { instance } = await built(value)
      if (typeof asyncDispose === 'function') await asyncDispose(instance)
      else await methodOf(instance, typeof asyncDispose === 'string' ? asyncDispose : 'asyncDispose', name)()
    } catch (err) {
      this.#owner.log.error({ err }, `The asyncDispose of ${quote(label(name))} failed`)
    }
  }

  #resolve(name: Name): unknown {
    const value: unknown = this.#owner.container.resolve(name)
    this.#instances.set(name, value)
    return value
  }

  #leaveRunning(name: Name, result: unknown): void {
    Promise.resolve(result).catch((err: unknown) => {
      this.#owner.log.error({ err }, `${quote(label(name))} failed to start in the background`)
    })
  }
}

/** Waits for an async factory. The instance is wrapped, because a service may have a `then` of its own. */
async function built(value: unknown): Promise<{ instance: unknown }> {
  return { instance: value instanceof Promise ? await value : value }
}

function methodOf(instance: unknown, method: string, name: Name): (...args: unknown[]) => unknown {
  const found: unknown = Reflect.get(Object(instance), method)
  if (typeof found === 'function') return found.bind(instance)
  throw new ConfigInvalid(
    `${quote(label(name))} has no method ${quote(method)}, which its resolver options ask to call. Add the method, or give the option the name of another one.`,
  )
}
