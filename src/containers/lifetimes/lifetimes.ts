import { quote } from '../../errors.js'
import { type Lifetime, label, type Registration } from './registration.js'

/** As much of a registration as a path needs. */
export type Step = Pick<Registration, 'name' | 'lifetime'>

const RANK: Record<Lifetime, number> = { singleton: 3, tenant: 2, scoped: 1, transient: 0 }

const LIVES: Record<Lifetime, string> = {
  singleton: 'lives as long as the process',
  tenant: 'lives as long as its tenant',
  scoped: 'lives as long as a request or job',
  transient: 'is transient',
}

const BELONGS: Record<Lifetime, string> = {
  singleton: 'belongs to the process',
  tenant: 'belongs to one tenant',
  scoped: 'belongs to one request or job',
  transient: 'is transient',
}

/** The service that would keep whatever is resolved at the end of `path`. A transient lives as long as its holder. */
export function holderOf<S extends Step>(path: readonly S[]): S | undefined {
  for (let index = path.length - 1; index >= 0; index--) {
    if (path[index]?.lifetime !== 'transient') return path[index]
  }
  return undefined
}

export function outlives(holder: Step | undefined, dependency: Step & { leakSafe?: boolean }): boolean {
  if (holder === undefined || (dependency.lifetime === 'transient' && dependency.leakSafe)) return false
  return RANK[holder.lifetime] > RANK[dependency.lifetime]
}

export function printPath(path: readonly Pick<Step, 'name'>[]): string {
  return path.map((step) => label(step.name)).join(' -> ')
}

/** What is wrong when the holder of `path` reaches `dependency`, and how to mend it. */
export function describeViolation(path: readonly Step[], dependency: Step): string {
  const whole = [...path, dependency]
  const holder = holderOf(path) ?? dependency
  const next = whole.slice(path.lastIndexOf(holder) + 1).find((step) => typeof step.name === 'string')
  const lazily = next ? `, or call tenancy.resolve(${quote(label(next.name))}) when it is needed` : ''
  const name = quote(label(dependency.name))
  const fix =
    dependency.lifetime === 'transient'
      ? `Give ${name} a lifetime that is at least as long, or mark it { isLeakSafe: true } if it is safe to keep`
      : `Register it ${dependency.lifetime === 'tenant' ? 'with perTenant()' : 'as .scoped()'}${lazily}`
  return `${quote(label(holder.name))} ${LIVES[holder.lifetime]} but depends on ${name}, which ${BELONGS[dependency.lifetime]} (${printPath(whole)}). ${fix}.`
}
