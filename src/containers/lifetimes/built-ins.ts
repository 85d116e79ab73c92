import { type AwilixContainer, AwilixResolutionError } from 'awilix'
import { ConfigInvalid, quote } from '../../errors.js'
import { ownershipOf } from '../ownership.js'
import { label, type Name, type Registration } from './registration.js'

const OF_TENANT = ['tenant', 'connectionString', 'db', 'databases', 'unitOfWork'] as const
const OF_REQUEST = ['request', 'reply'] as const
const NAMES: ReadonlySet<Name> = new Set(['tenancy', ...OF_TENANT, ...OF_REQUEST])

export function builtIns(tenancy: () => unknown): Registration[] {
  const ofTenant = OF_TENANT.map((name) => {
    const registration: Registration = {
      name,
      lifetime: 'tenant',
      builtIn: true,
      build: (container) => ownershipOf(container).tenant?.builtIn(registration),
    }
    return registration
  })
  const ofRequest = OF_REQUEST.map(
    (name): Registration => ({
      name,
      lifetime: 'scoped',
      builtIn: true,
      needsRequest: true,
      build: (container) => fromHttp(container, name),
    }),
  )
  return [{ name: 'tenancy', lifetime: 'singleton', builtIn: true, build: tenancy }, ...ofTenant, ...ofRequest]
}

function fromHttp(container: AwilixContainer, name: (typeof OF_REQUEST)[number]): unknown {
  const value = ownershipOf(container).owner[name]
  if (value !== undefined) return value
  throw new AwilixResolutionError(name, [], 'It exists only in the scope of an HTTP request, and this scope has none.')
}

export function refuseBuiltInNames(entries: [Name, unknown][], where: string): void {
  const taken = entries.filter(([name]) => NAMES.has(name)).map(([name]) => quote(label(name)))
  if (taken.length > 0) {
    throw new ConfigInvalid(
      `${where} registers ${taken.join(', ')}, but a built-in name can't be replaced. Register your service under another name.`,
    )
  }
}
