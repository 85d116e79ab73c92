import { normalizeId } from '../config/ids.js'
import type { Tenants } from '../operations/types.js'
import { toTenant } from '../stores/tenant.js'
import type { Runtime } from './runtime.js'

/** `tenancy.tenants`. Reading a tenant needs only the directory, so it does not load the operations. */
export function tenantsOf(runtime: Runtime): Tenants<unknown> {
  const directory = async () => (await runtime.open()).directory
  const operations = () => runtime.operations()
  return {
    list: async () => (await (await directory()).list()).map(toTenant),
    get: async (given) => {
      const { byId } = await directory()
      const id = normalizeId(given)
      const record = id === undefined ? undefined : await byId(id)
      return record && toTenant(record)
    },
    status: async () => (await operations()).tenants.status(),
    create: async (...args) => (await operations()).tenants.create(...args),
    update: async (...args) => (await operations()).tenants.update(...args),
    remove: async (...args) => (await operations()).tenants.remove(...args),
    export: async (...args) => (await operations()).tenants.export(...args),
    import: async (...args) => (await operations()).tenants.import(...args),
    clone: async (...args) => (await operations()).tenants.clone(...args),
    restore: async (...args) => (await operations()).tenants.restore(...args),
    move: async (...args) => (await operations()).tenants.move(...args),
  }
}
