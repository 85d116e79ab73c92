import { type AwilixContainer, AwilixResolutionError, createContainer, type ResolveOptions } from 'awilix'
import { closest, distance } from 'fastest-levenshtein'
import { redact } from '../../config/connection-strings/redact.js'
import { ConfigInvalid, quote } from '../../errors.js'
import type { Tenant } from '../../stores/tenant.js'
import { guardedContainer, languageProperty } from '../lifetimes/guarded-container.js'
import { describeViolation, holderOf, outlives, printPath, type Step } from '../lifetimes/lifetimes.js'
import { label, type Name, type Registration, type Registrations } from '../lifetimes/registration.js'
import { setOwnership } from '../ownership.js'
import type { Root } from '../root.js'
import { type Findings, keyOf, type WiringProblem } from './report.js'

/** What the inspections of one `verify` share. */
export interface Shared {
  readonly root: Root
  readonly findings: Findings
  readonly singletons: Map<Registration, unknown>
  /** By service, the unregistered names that it is known not to do without. */
  readonly required: Map<string, Set<Name>>
}

export interface Subject {
  readonly tenant: Tenant
  /** `undefined` when the tenant only lends its values to a look at the registrations of the root. */
  readonly tenantId: string | undefined
  readonly overrides: Registrations
  /** Whether a real tenant's `configureTenant` might supply the name. */
  maySupply(name: Name): boolean
  builtIn(registration: Registration): unknown
}

/** Builds registrations for one tenant in a throwaway container, and carries on past each problem that it meets. */
export class Inspection {
  readonly instances = new Map<Registration, unknown>()
  readonly visited = new Set<Registration>()
  readonly #shared: Shared
  readonly #subject: Subject
  readonly #container: AwilixContainer
  readonly #stack: Registration[] = []
  readonly #missing = new WeakMap<object, Name>()
  /** How many placeholders for broken dependencies were handed out. What a constructor throws after one means nothing. */
  #broken = 0
  #violations = 0

  constructor(shared: Shared, subject: Subject) {
    this.#shared = shared
    this.#subject = subject
    this.#container = createContainer({ ...shared.root.container.options, strict: false })
    setOwnership(this.#container, { tenant: undefined, owner: shared.root })
    for (const name of [...shared.root.registrations.keys(), ...subject.overrides.keys()]) {
      this.#container.register(name, { resolve: () => this.#resolve([], name) })
    }
  }

  inspect(registration: Registration): void {
    if (!registration.builtIn && !this.visited.has(registration)) this.#instance(registration, [])
  }

  /** `chain` is the service that asks, and the transients through which it does. */
  #resolve(chain: readonly Registration[], name: Name, options?: ResolveOptions): unknown {
    const { root, findings } = this.#shared
    const path = this.#stack.at(-1) === chain.at(-1) ? [...this.#stack] : [...this.#stack, ...chain]
    const asker = chain.at(-1)
    const holder = holderOf(chain)
    const own = this.#subject.overrides.get(name)
    const ofRoot = root.registrations.get(name)
    const found = holder?.lifetime === 'singleton' ? ofRoot : (own ?? ofRoot)
    if (!asker) return found && this.#instance(found, chain)
    if (!found) {
      if (options?.allowUnregistered) return undefined
      if (own) return this.#violation(path, { name, lifetime: own.lifetime === 'scoped' ? 'scoped' : 'tenant' })
      return this.#unregistered(path, asker, name)
    }

    findings.edge(asker, found)
    const refused = outlives(holder, found)
    if (refused && found.lifetime !== 'transient') return this.#violation(path, found)
    if (found.needsRequest) findings.unchecked(asker.name, `It needs ${quote(label(name))}, which a request supplies.`)
    const before = this.#violations
    const value = this.#instance(found, chain)
    // What a transient reaches is the more useful path, and the one to mend first.
    if (refused && this.#violations === before) this.#violation(path, found)
    return value
  }

  #instance(given: Registration, askedThrough: readonly Registration[]): unknown {
    const registration = given.lifetime === 'singleton' ? (given.original ?? given) : given
    this.#shared.findings.node(registration)
    this.visited.add(given).add(given.original ?? given)
    if (registration.needsRequest) return placeholder()
    if (registration.builtIn) return this.#subject.builtIn(registration)

    const transient = registration.lifetime === 'transient'
    const cache = registration.lifetime === 'singleton' ? this.#shared.singletons : this.instances
    if (cache.has(registration)) return cache.get(registration)
    if ((transient ? askedThrough : this.#stack).includes(registration)) return this.#cycle(registration)

    const chain = transient ? [...askedThrough, registration] : [registration]
    const { built, value } = this.#build(registration, chain)
    if (!transient) cache.set(registration, built ? value : new Unbuilt(value))
    return value
  }

  #build(registration: Registration, chain: readonly Registration[]): { built: boolean; value: unknown } {
    const guarded = guardedContainer(this.#container, (name, options) =>
      Unbuilt.unwrap(this.#resolve(chain, name, options)),
    )
    const before = this.#broken
    this.#stack.push(registration)
    const path = [...this.#stack]
    try {
      const value = registration.build(guarded)
      const misled = this.#broken > before
      if (value instanceof Promise) value.catch((error: unknown) => this.#threw(path, registration, error, misled))
      return { built: true, value }
    } catch (error) {
      this.#threw(path, registration, error, this.#broken > before)
      return { built: false, value: placeholder() }
    } finally {
      this.#stack.pop()
    }
  }

  #threw(path: readonly Registration[], registration: Registration, error: unknown, misled: boolean): void {
    const { findings, required } = this.#shared
    const used = registration.usedBy?.(this.#subject.tenant) ?? true
    const name =
      error instanceof Error ? (this.#missing.get(error) ?? this.#missing.get(Object(error.cause))) : undefined
    const message = redact(error instanceof Error ? error.message : String(error))
    if (name !== undefined && used && !this.#subject.maySupply(name)) {
      required.set(keyOf(registration), (required.get(keyOf(registration)) ?? new Set<Name>()).add(name))
    } else if (name !== undefined) {
      findings.unchecked(registration.name, `It needs ${quote(label(name))}, which configureTenant may supply.`)
    } else if (misled) {
      findings.unchecked(registration.name, 'One of its dependencies could not be built.')
    } else if (error instanceof ConfigInvalid && used && this.#subject.tenantId !== undefined) {
      this.#report('config', [registration], path, message)
    } else {
      findings.unchecked(registration.name, `It threw: ${message}`)
    }
  }

  #unregistered(path: readonly Registration[], asker: Registration, name: Name): unknown {
    const property = languageProperty(this.#container, name)
    if (property) return property.value
    if (label(name).includes(PLACEHOLDER_TEXT)) return placeholder()

    // A service may catch this error to make a dependency optional. Only one that lets it through is broken.
    if (!this.#shared.required.get(keyOf(asker))?.has(name)) {
      const error = new AwilixResolutionError(name, [])
      this.#missing.set(error, name)
      throw error
    }
    const missing = { name, lifetime: 'missing' } as const
    const near = closest(label(name), Object.keys(this.#container.registrations))
    const hint = distance(near, label(name)) <= 2 ? `Did you mean ${quote(near)}? ` : ''
    const whole = [...path, missing]
    this.#shared.findings.edge(asker, missing, 'missing')
    return this.#report(
      'missing',
      [asker, missing],
      whole,
      `${quote(label(asker.name))} depends on ${quote(label(name))}, which is not registered (${printPath(whole)}). ${hint}Add it to services, or declare it with fromRequest() if a hook supplies it.`,
    )
  }

  #violation(path: readonly Registration[], dependency: Step): unknown {
    this.#violations++
    const whole = [...path, dependency]
    const essence = whole.slice(path.findLastIndex((step) => step.lifetime !== 'transient'))
    essence.reduce((from, to) => {
      this.#shared.findings.edge(from, to, 'lifetime')
      return to
    })
    return this.#report('lifetime', essence, whole, describeViolation(path, dependency))
  }

  #cycle(registration: Registration): unknown {
    const members = this.#stack.slice(Math.max(this.#stack.lastIndexOf(registration), 0))
    const whole = [...members, registration]
    this.#shared.findings.edge(members.at(-1) ?? registration, registration, 'cycle')
    return this.#report(
      'cycle',
      members.toSorted((a, b) => keyOf(a).localeCompare(keyOf(b))),
      whole,
      `${quote(label(registration.name))} depends on itself (${printPath(whole)}). Move what these share into a service of its own, or let one of them call tenancy.resolve() when it needs the next.`,
    )
  }

  #report(
    kind: WiringProblem['kind'],
    essence: Parameters<Findings['problem']>[0],
    path: readonly Pick<Step, 'name'>[],
    message: string,
  ): unknown {
    this.#broken++
    const names = path.map((step) => label(step.name))
    this.#shared.findings.problem(essence, { kind, path: names, message, tenantId: this.#subject.tenantId })
    return placeholder()
  }
}

/** Marks a cached placeholder for a service that threw, which has nothing to dispose. */
export class Unbuilt {
  constructor(readonly value: unknown) {}

  static unwrap(value: unknown): unknown {
    return value instanceof Unbuilt ? value.value : value
  }
}

/** What a placeholder reads as in a string, so that a name made from one can be told from a real name. */
const PLACEHOLDER_TEXT = '<unknown until a request>'

const MOST_READS = 10_000

/** Takes the place of what `verify` can't supply, so that a constructor goes on to ask for its other dependencies. */
function placeholder(): unknown {
  let reads = 0
  // biome-ignore lint/complexity/useArrowFunction: the target must be constructible
  const proxy: unknown = new Proxy(function () {}, {
    get(_target, key) {
      // Everything is truthy here, so a loop that walks to the end of a chain would never stop.
      if (++reads > MOST_READS) throw new Error('It loops over something that only a request can supply.')
      if (key === Symbol.toPrimitive) return () => PLACEHOLDER_TEXT
      if (key === Symbol.iterator) return () => [].values()
      return key === 'then' ? undefined : proxy
    },
    set: () => true,
    apply: () => proxy,
    construct: () => Object(proxy),
  })
  return proxy
}
