import type { AwilixContainer } from 'awilix'
import { backOffMs, settlesWithin } from '../async.js'
import type { TenantRecord } from '../config/types.js'
import { channels } from '../diagnostics.js'
import { quote, TenantUnavailable, withCause } from '../errors.js'
import { forwardingLogger, type Logger } from '../log.js'
import { type Tenant, toTenant } from '../stores/tenant.js'
import { timings } from '../timings.js'
import { disposeContainer } from './dispose.js'
import { Lifecycle } from './lifecycle/lifecycle.js'
import type { Registration, Registrations } from './lifetimes/registration.js'
import { type OwningTenant, setOwnership } from './ownership.js'
import type { Root } from './root.js'
import type { TenantLife } from './tenant-lives.js'

/** What a tenant container holds beside services, and closes after them. */
export interface TenantResources {
  readonly db: unknown
  readonly databases: unknown
  readonly unitOfWork: unknown
  close(): Promise<void>
  abort(): Promise<void>
}

export type OpenResources<Resources = TenantResources> = (record: TenantRecord, tenant: Tenant) => Resources

export interface BuildFailure {
  readonly cause: unknown
  readonly attempts: number
  readonly retryAt: number
}

/** One tenant's awilix child container. It is disposed once it is retired and its last lease has ended. */
export class TenantContainer implements OwningTenant {
  readonly id: string
  readonly tenant: Tenant
  readonly container: AwilixContainer
  readonly life: TenantLife
  record: TenantRecord
  state: OwningTenant['state'] = 'open'
  /** Set until `configureTenant` has answered and each `asyncInit` has finished. It rejects with `TENANT_UNAVAILABLE`. */
  building: Promise<void> | undefined
  failure: BuildFailure | undefined
  leases = 0
  /** Idle sweeps since the last lease ended, which spares each request a look at the clock. */
  idleSweeps = 0
  readonly #root: Root
  readonly #open: OpenResources
  #resources: TenantResources | undefined
  #log: Logger | undefined
  #lifecycle: Lifecycle | undefined
  #disposal: Promise<void> | undefined
  #hurried = false
  #retired: (() => void) | undefined

  constructor(root: Root, open: OpenResources, record: TenantRecord, life: TenantLife, failedAttempts: number) {
    this.#root = root
    this.#open = open
    this.id = record.id
    this.life = life
    this.record = record
    this.tenant = toTenant(record)
    this.container = root.container.createScope()
    setOwnership(this.container, { tenant: this, owner: this })
    this.building = root.detached(() => this.#build(failedAttempts))
  }

  /** The tenant's logger. While a request or job of this tenant runs, it writes through that one's logger. */
  get log(): Logger {
    this.#log ??= forwardingLogger(() => {
      const owner = this.#root.context.owner()
      return owner?.tenant?.id === this.id ? owner.log : this.#root.log.child({ tenantId: this.id })
    })
    return this.#log
  }

  get resources(): TenantResources {
    this.#resources ??= this.#root.detached(() => this.#open(this.record, this.tenant))
    return this.#resources
  }

  builtIn(registration: Registration): unknown {
    return builtInOf(registration, this)
  }

  release(): void {
    this.leases--
    this.idleSweeps = 0
    if (this.leases === 0 && this.#retired) void this.#disposeOnce().then(this.#retired)
  }

  /** Call it once, after the container has left the cache. Resolves when it is disposed. */
  retire(): Promise<void> {
    return new Promise((resolve) => {
      this.#retired = resolve
      if (this.leases === 0) void this.#disposeOnce().then(resolve)
      // A `db` that is first used after a move must have heard of that move.
      else if (this.state === 'open') void this.resources
    })
  }

  /** For a drain that has run out of time: once the disposers have run, statements are cancelled and not waited for. */
  hurry(): void {
    this.#hurried = true
    if (this.state === 'disposed') void this.#closeResources()
  }

  async #build(failedAttempts: number): Promise<void> {
    const started = performance.now()
    try {
      const overrides = this.#root.overridesFor(this.tenant)
      if (this.#root.configureTenant && !(await settlesWithin(overrides, timings.containerBuildMs))) {
        throw new Error(`configureTenant did not answer within ${timings.containerBuildMs} ms.`)
      }
      this.#root.override(this.container, await overrides)
      await this.#startServices(await overrides)
    } catch (cause) {
      const backOff = Math.round(backOffMs(timings.containerBuildBackOff, failedAttempts + 1))
      this.failure = { cause, attempts: failedAttempts + 1, retryAt: performance.now() + backOff }
      this.log.error({ err: cause }, `Could not build the tenant's container; trying again in ${backOff} ms`)
      // The container stays in the cache to remember its back-off, but what it has started must not run that long.
      void this.#disposeOnce()
      throw unavailable(this.id, this.failure)
    } finally {
      this.building = undefined
      if (channels.tenantBuild.hasSubscribers) {
        const durationMs = performance.now() - started
        channels.tenantBuild.publish({ tenantId: this.id, durationMs, error: this.failure?.cause })
      }
    }
  }

  async #startServices(overrides: Registrations): Promise<void> {
    const plan = this.#root.planner.forTenant(this.tenant, overrides)
    if (!plan || this.state !== 'open') return
    this.#lifecycle = new Lifecycle(this, plan)
    const started = this.#lifecycle.start()
    if (await settlesWithin(started, timings.containerBuildMs)) return started
    throw new Error(
      `The tenant's services did not start within ${timings.containerBuildMs} ms: ${quote(this.#lifecycle.waitingFor ?? '')} has not finished. Give slow work asyncInit: { nonBlocking: true }.`,
    )
  }

  #disposeOnce(): Promise<void> {
    this.#disposal ??= this.#dispose()
    return this.#disposal
  }

  async #dispose(): Promise<void> {
    this.state = 'disposing'
    if (this.#lifecycle) await this.#root.detached(() => this.#lifecycle?.stop())
    await disposeContainer(this.container, this, this.#root)
    this.state = 'disposed'
    await this.#closeResources()
  }

  async #closeResources(): Promise<void> {
    try {
      await (this.#hurried ? this.#resources?.abort() : this.#resources?.close())
    } catch (err) {
      this.log.error({ err }, "Could not close the tenant's database")
    }
  }
}

export function builtInOf({ name }: Registration, of: Pick<TenantContainer, 'tenant' | 'record' | 'resources'>) {
  if (name === 'db' || name === 'databases' || name === 'unitOfWork') return of.resources[name]
  return name === 'tenant' ? of.tenant : of.record.connectionString
}

export function unavailable(id: string, { cause }: BuildFailure): Error {
  return withCause(new TenantUnavailable(`Tenant "${id}" is unavailable. Try again later.`), cause)
}
