import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'

/** The `pgSettings` of a request or a job, as `checkPgSettings` gives them: text, by names in lower case. */
export type CheckedSettings = ReadonlyMap<string, string>

/** What a scope's owner may have besides. It is read anew for each statement and each outermost unit. */
export interface SettingsOwner {
  readonly pgSettings?: CheckedSettings | undefined
}

/** What follows an async call chain: the request or job that it serves, and the open unit of work of each tenant. */
export interface ContextValue<ScopeOwner, Unit> {
  readonly owner: ScopeOwner | undefined
  readonly units: ReadonlyMap<string, Unit> | undefined
}

/**
 * One tenancy's async context. Scopes and units of work share it, so that entering a request drops both at once, and
 * because on Node 20 every further AsyncLocalStorage adds to the cost of every promise in the process.
 */
export class AsyncContext<ScopeOwner = unknown, Unit = unknown> {
  readonly #storage = new AsyncLocalStorage<ContextValue<ScopeOwner, Unit> | undefined>()
  readonly #origin = new AsyncResource('fastify-tenantry')

  owner(): ScopeOwner | undefined {
    return this.#storage.getStore()?.owner
  }

  pgSettings(): CheckedSettings | undefined {
    return (this.owner() as SettingsOwner | undefined)?.pgSettings
  }

  unit(tenantId: string): Unit | undefined {
    return this.#storage.getStore()?.units?.get(tenantId)
  }

  /** Calls `fn` in `frame`, with nothing inherited. */
  enter<Args extends unknown[], T>(frame: ContextValue<ScopeOwner, Unit>, fn: (...args: Args) => T, ...args: Args): T {
    return this.#storage.run(frame, fn, ...args)
  }

  /** Calls `fn` with the tenant's unit replaced, or with none. Other tenants' units stay as they are. */
  withUnit<T>(tenantId: string, unit: Unit | undefined, fn: () => T): T {
    return this.#storage.run({ owner: this.owner(), units: this.#unitsWith(tenantId, unit) }, fn)
  }

  /** Calls `fn` as a job of the tenant. A job may outlive its caller, so it never joins the caller's unit. */
  withJob<T>(tenantId: string, owner: ScopeOwner, fn: () => T): T {
    return this.#storage.run({ owner, units: this.#unitsWith(tenantId, undefined) }, fn)
  }

  /** Calls `fn` outside the caller's async context, other libraries' included, so nothing it starts inherits one. */
  detached<T>(fn: () => T): T {
    return this.#origin.runInAsyncScope(fn)
  }

  close(): void {
    this.#storage.disable()
  }

  #unitsWith(tenantId: string, unit: Unit | undefined): ReadonlyMap<string, Unit> | undefined {
    const inherited = this.#storage.getStore()?.units
    if (unit === undefined && !inherited?.has(tenantId)) return inherited
    const units = new Map(inherited)
    if (unit === undefined) units.delete(tenantId)
    else units.set(tenantId, unit)
    return units
  }
}
