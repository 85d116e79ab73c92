import type { AwilixContainer } from 'awilix'
import type { CheckedSettings } from '../../context.js'
import { channels } from '../../diagnostics.js'
import { ScopeClosed } from '../../errors.js'
import type { Logger } from '../../log.js'
import type { Tenant } from '../../stores/tenant.js'
import { entriesOf, REGISTRATION } from '../lifetimes/registration.js'
import { ownershipOf, setOwnership } from '../ownership.js'
import type { Root } from '../root.js'
import type { TenantContainer } from '../tenant-container.js'
import { LightScope } from './light-scope.js'

/** Whoever keeps count of the work under way. */
export interface OwnerRegistry {
  readonly root: Root
  opened(owner: ScopeOwner): void
  closed(owner: ScopeOwner): void
}

/** One request or job: its lease on a tenant, and its scope, which is made on first use and disposed exactly once. */
export abstract class ScopeOwner {
  abstract readonly kind: 'request' | 'job'
  abstract readonly log: Logger
  tenant: Tenant | null = null
  lease: TenantContainer | undefined = undefined
  /** Counted against the tenant's `limits.concurrentRequests`. */
  limited = false
  /** It is let in whatever its tenant's status. */
  anyStatus = false
  pgSettings: CheckedSettings | undefined = undefined
  closed = false
  /** When its lease ended, by `performance.now()`. */
  endedAt: number | undefined = undefined
  /** Nobody waits for its outcome any longer. */
  isAbandoned = false
  /** Set while it waits to be let in. */
  onAbandon: (() => void) | undefined = undefined
  /** The links of the owner's list, which costs a request less than a Set would. */
  previous: ScopeOwner | undefined = undefined
  next: ScopeOwner | undefined = undefined
  protected readonly registry: OwnerRegistry
  #scope: LightScope | undefined = undefined
  /** Scopes made before the tenant was known, or before it was taken away. */
  #earlier: LightScope[] | undefined = undefined
  #openedAt: number | undefined = undefined
  #disposal: Promise<void> | undefined = undefined

  constructor(registry: OwnerRegistry) {
    this.registry = registry
  }

  get scope(): AwilixContainer {
    if (this.closed) {
      throw new ScopeClosed(
        `The scope of this ${this.kind} is disposed. To do work after the ${this.kind} has ended, call tenancy.run(id, fn).`,
      )
    }
    return (this.#scope ?? this.#openScope()).container
  }

  /** Gives the owner the tenant that it has leased, or takes it away. What a hook registered so far carries over. */
  setTenant(tenant: Tenant | null): void {
    this.tenant = tenant
    const earlier = this.#scope
    if (!earlier || this.closed) return
    this.#earlier = [earlier, ...(this.#earlier ?? [])]
    const scope = this.#openScope()
    for (const [name] of entriesOf(earlier.registrations)) {
      const resolver = earlier.getRegistration(name)
      if (resolver && !resolver[REGISTRATION]) scope.register(name, resolver)
    }
  }

  /** Disposes the scope, then ends the lease. Gives a promise only if there are disposers to wait for. */
  close(): Promise<void> | undefined {
    if (this.closed) return this.#disposal
    this.closed = true
    const scope = this.#scope
    if (scope) this.#disposal = this.#dispose(scope)
    if (!this.#disposal) this.#finish()
    return this.#disposal
  }

  /** Says that the response is over, or that the client has gone. */
  protected abandon(): void {
    this.isAbandoned = true
    this.onAbandon?.()
  }

  /** Ends the owner under whatever still runs, for a drain that has run out of time. */
  abort(): void {
    void this.close()
  }

  #openScope(): LightScope {
    const tenant = this.tenant ? this.lease : undefined
    const scope = new LightScope(this.registry.root, (tenant ?? this.registry.root).container)
    setOwnership(scope, { tenant, owner: this })
    if (!this.#scope && (channels.scopeOpen.hasSubscribers || channels.scopeClose.hasSubscribers)) {
      this.#openedAt = performance.now()
      channels.scopeOpen.publish({ tenantId: tenant?.id, kind: this.kind })
    }
    this.#scope = scope
    return scope
  }

  #dispose(scope: LightScope): Promise<void> | undefined {
    let disposal = scope.end(this)
    for (const earlier of this.#earlier ?? []) {
      disposal = Promise.resolve(disposal).then(() => earlier.end(this))
    }
    return disposal?.then(() => this.#finish())
  }

  #finish(): void {
    // A scope that the application keeps must not keep the whole request with it.
    if (this.#scope) setOwnership(this.#scope, ownershipOf(this.registry.root.container))
    this.#scope = this.#earlier = undefined
    if (this.#openedAt !== undefined) {
      const durationMs = performance.now() - this.#openedAt
      channels.scopeClose.publish({ tenantId: this.tenant?.id, kind: this.kind, durationMs })
    }
    this.endedAt = this.timeOfEnd()
    this.registry.closed(this)
  }

  protected timeOfEnd(): number {
    return performance.now()
  }
}
