import { ConfigInvalid, quote } from '../../errors.js'
import type { Logger } from '../../log.js'
import type { Tenant } from '../../stores/tenant.js'
import { label, type Name, type Registration, type Registrations } from '../lifetimes/registration.js'
import {
  checkLifecycleOptions,
  type LifecycleOptions,
  type LifecycleSwitches,
  SWITCHES,
  type Switch,
} from './lifecycle-options.js'

export interface PlannedService {
  readonly name: Name
  readonly options: LifecycleOptions
}

/** For one container: the services that each option applies to, in order. */
export type LifecyclePlan = Record<Switch, PlannedService[]>

interface RootRegistrations {
  readonly registrations: Registrations
  readonly log: Logger
}

/** Finds the services that have `eagerInject`, `asyncInit` or `asyncDispose`, and refuses those that can't have them. */
export class LifecyclePlanner {
  readonly #root: RootRegistrations
  readonly #switches: LifecycleSwitches
  readonly #warned = new Set<Switch>()

  constructor(root: RootRegistrations, switches: LifecycleSwitches) {
    this.#root = root
    this.#switches = switches
  }

  forRoot(): LifecyclePlan | undefined {
    const { registrations } = this.#root
    this.warnOfIgnored(registrations)
    return this.#plan(registrations.values(), undefined, ({ lifetime }) => lifetime !== 'tenant')
  }

  forTenant(tenant: Tenant, overrides: Registrations): LifecyclePlan | undefined {
    if (!SWITCHES.some((option) => this.#switches[option])) return undefined
    const isOwn = (each: Registration) => each.lifetime === 'tenant' || (overrides.has(each.name) && !each.original)
    return this.#plan(new Map([...this.#root.registrations, ...overrides]).values(), tenant, isOwn)
  }

  /** Warns once for each option that is left out while a resolver has it. */
  warnOfIgnored(registrations: Registrations): void {
    for (const option of SWITCHES) {
      if (this.#switches[option] !== undefined || this.#warned.has(option)) continue
      const services = [...registrations.values()]
        .filter((each) => each.lifecycle?.[option])
        .map(({ name }) => label(name))
      if (services.length === 0) continue
      this.#warned.add(option)
      this.#root.log.warn(
        { services },
        `The resolver option ${option} of ${services.map((name) => quote(name)).join(', ')} is ignored. Give the tenancy or the plugin ${option}: true to honour it, or ${option}: false to silence this warning.`,
      )
    }
  }

  #plan(all: Iterable<Registration>, tenant: Tenant | undefined, isOwn: (registration: Registration) => boolean) {
    const plan: LifecyclePlan = { eagerInject: [], asyncInit: [], asyncDispose: [] }
    const visit = (registration: Registration) => {
      if (tenant && registration.usedBy?.(tenant) === false) return
      registration.parts?.forEach(visit)
      const { name, lifecycle: options } = registration
      for (const option of SWITCHES) {
        if (!options?.[option] || !this.#switches[option]) continue
        checkLifecycleOptions(options, option, quote(label(name)))
        refuseShortLived(registration, option)
        if (isOwn(registration)) plan[option].push({ name, options })
      }
    }
    // A part is reached through its service, so the parts of a service that has been replaced are left out.
    for (const registration of all) if (!registration.isPart) visit(registration)
    plan.asyncInit.sort(byPriority('asyncInitPriority'))
    plan.asyncDispose.sort(byPriority('asyncDisposePriority'))
    return SWITCHES.some((option) => plan[option].length > 0) ? plan : undefined
  }
}

/** The option would reach one throwaway instance, and the instances that are really used would go without it. */
function refuseShortLived({ name, lifetime, leakSafe }: Registration, option: Switch): void {
  if (lifetime === 'singleton' || lifetime === 'tenant') return
  if (lifetime === 'transient' && (leakSafe || option === 'eagerInject')) return
  throw new ConfigInvalid(
    `${quote(label(name))} has the resolver option ${option}, but it is ${lifetime}, so it has no single instance to apply the option to. Register it as .singleton() or with perTenant(), or remove the option.`,
  )
}

function byPriority(key: 'asyncInitPriority' | 'asyncDisposePriority') {
  return (a: PlannedService, b: PlannedService) =>
    (a.options[key] ?? 1) - (b.options[key] ?? 1) || label(a.name).localeCompare(label(b.name))
}
