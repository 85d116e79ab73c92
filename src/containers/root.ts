import { AsyncLocalStorage } from 'node:async_hooks'
import { type AwilixContainer, createContainer, type InjectionModeType } from 'awilix'
import { ConfigInvalid } from '../errors.js'
import { forwardingLogger, type Logger } from '../log.js'
import type { Tenant } from '../stores/tenant.js'
import { AwilixRegistrationError } from './awilix-internals.js'
import { disposeContainer } from './dispose.js'
import { Lifecycle } from './lifecycle/lifecycle.js'
import type { LifecycleSwitches } from './lifecycle/lifecycle-options.js'
import { LifecyclePlanner } from './lifecycle/lifecycle-plan.js'
import { builtIns, refuseBuiltInNames } from './lifetimes/built-ins.js'
import { entriesOf, isResolver, type Name, type Registrations, toRegistrations } from './lifetimes/registration.js'
import { Resolution } from './lifetimes/resolution.js'
import { hasOwnership, type OwningTenant, setOwnership } from './ownership.js'
import type { Resolving } from './scopes/light-scope.js'

/** The async context, as far as containers need it. */
export interface Context {
  owner(): { readonly tenant: Tenant | null; readonly log: Logger } | undefined
  detached<T>(fn: () => T): T
}

export interface RootOptions {
  container: AwilixContainer | undefined
  injectionMode?: InjectionModeType
  lifecycle?: LifecycleSwitches
  services: object | undefined
  configureTenant: ((tenant: Tenant) => unknown) | undefined
  tenancy: () => unknown
  context: Context
  log: Logger
}

/** The root container and what is registered in it. */
export class Root {
  readonly container: AwilixContainer
  readonly context: Context
  readonly registrations: Registrations = new Map()
  readonly tenantOnlyNames = new Set<Name>()
  readonly resolving: Resolving[] = []
  /** What a test has put in place, which wins over `configureTenant`. */
  pinned: ReadonlyMap<Name, unknown> = new Map()
  state: OwningTenant['state'] = 'open'
  log: Logger
  readonly configureTenant: RootOptions['configureTenant']
  readonly planner: LifecyclePlanner
  readonly #resolution = new Resolution(this)
  readonly #register: AwilixContainer['register']
  #lifecycle: Lifecycle | undefined
  /** Enabled only while `start` runs, since each AsyncLocalStorage adds to the cost of every promise. */
  readonly #starting = new AsyncLocalStorage<true>()

  constructor(options: RootOptions) {
    const { container, injectionMode, services, configureTenant, tenancy, context, log } = options
    this.container = container ?? createContainer({ strict: true, injectionMode: injectionMode ?? 'PROXY' })
    this.planner = new LifecyclePlanner(this, options.lifecycle ?? {})
    this.context = context
    this.log = log
    this.configureTenant = configureTenant
    this.#register = this.container.register

    const adopted = entriesOf(this.container.registrations)
    const given = entriesOf(services ?? {})
    refuseUnfit(this.container, injectionMode)
    refuseBuiltInNames(adopted, 'The container')
    refuseBuiltInNames(given, 'services')
    this.#installBuiltIns(tenancy)
    this.register(adopted)
    this.register(given)

    // What the application registers later, by hand or through loadModules, comes under the same checks.
    const register = (name: Name | object, resolver?: unknown) => {
      const entries = entriesOf(typeof name === 'object' ? name : { [name]: resolver })
      refuseBuiltInNames(entries, 'container.register()')
      this.register(entries)
      return this.container
    }
    Object.assign(this.container, { register })
  }

  /** Whether the caller is a singleton's `asyncInit`, which must not be made to wait for the start that awaits it. */
  get calledFromStart(): boolean {
    return this.#starting.getStore() === true
  }

  /** Runs the `eagerInject` and `asyncInit` of singletons. */
  async start(): Promise<void> {
    if (this.state !== 'open') return
    this.#lifecycle ??= this.newLifecycle()
    const lifecycle = this.#lifecycle
    if (!lifecycle) return
    try {
      await this.detached(() => this.#starting.run(true, () => lifecycle.start()))
    } finally {
      this.#starting.disable()
    }
  }

  newLifecycle(): Lifecycle | undefined {
    const plan = this.planner.forRoot()
    return plan && new Lifecycle(this, plan)
  }

  detached<T>(fn: () => T): T {
    return this.context.detached(fn)
  }

  register(entries: [Name, unknown][]): void {
    this.install(toRegistrations(entries, { forTenant: false, existing: (name) => this.registrations.get(name) }))
  }

  install(registrations: Registrations): void {
    for (const [name, registration] of registrations) {
      this.#register(name, this.#resolution.resolverFor(registration))
      this.registrations.set(name, registration)
    }
  }

  /** What `configureTenant` overrides or adds for this tenant. */
  async overridesFor(tenant: Tenant): Promise<Registrations> {
    const overrides = (await this.configureTenant?.(tenant)) ?? {}
    if (typeof overrides !== 'object' || Array.isArray(overrides) || isResolver(overrides)) {
      throw new ConfigInvalid('configureTenant must return resolvers by name, such as { mailer: asClass(Mailer) }.')
    }
    const given = entriesOf(overrides)
    refuseBuiltInNames(given, 'configureTenant')
    const entries = [
      ...given.filter(([name]) => !this.pinned.has(name)),
      ...[...this.pinned].filter(([name]) => !this.registrations.has(name)),
    ]
    for (const [name] of entries) {
      if (typeof name === 'string' && this.tenantOnlyNames.size < MOST_TENANT_NAMES) this.tenantOnlyNames.add(name)
    }
    const registrations = toRegistrations(entries, {
      forTenant: true,
      existing: (name) => this.registrations.get(name),
    })
    this.planner.warnOfIgnored(registrations)
    return registrations
  }

  override(container: AwilixContainer, overrides: Registrations): void {
    for (const [name, registration] of overrides) container.register(name, this.#resolution.resolverFor(registration))
  }

  async dispose(): Promise<void> {
    this.state = 'disposing'
    await this.detached(() => this.#lifecycle?.stop())
    await disposeContainer(this.container, this, this)
    this.state = 'disposed'
  }

  #installBuiltIns(tenancy: () => unknown): void {
    try {
      this.install(new Map(builtIns(tenancy).map((registration) => [registration.name, registration])))
    } catch (error) {
      // awilix has no other way to tell a scope from a root: a strict scope refuses a singleton.
      if (!(error instanceof AwilixRegistrationError)) throw error
      throw new ConfigInvalid('The container is a scope. Pass the root that createContainer() returned.')
    }
    const log = forwardingLogger(() => this.context.owner()?.log ?? this.log)
    setOwnership(this.container, { tenant: undefined, owner: { log } })
  }
}

/** The names only sharpen an error message, so an application that makes them up per tenant must not fill the heap. */
const MOST_TENANT_NAMES = 1000

function refuseUnfit(container: AwilixContainer, injectionMode: InjectionModeType | undefined): void {
  if (injectionMode !== undefined && injectionMode !== container.options.injectionMode) {
    throw new ConfigInvalid(
      `The option injectionMode can't change a container that you pass in. Make the container with createContainer({ strict: true, injectionMode: '${injectionMode}' }), and leave the option out.`,
    )
  }
  if (hasOwnership(container)) {
    throw new ConfigInvalid('The container is already the root of a tenancy. Pass that tenancy, or a new container.')
  }
  if (!container.options.strict) {
    throw new ConfigInvalid(
      'The container must be strict, or a singleton would be built from the first tenant that asks for it. Make it with createContainer({ strict: true }).',
    )
  }
}
