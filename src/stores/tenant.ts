import { inspect } from 'node:util'
import type { Isolation, TenantRecord, TenantStatus } from '../config/types.js'

/** A tenant as the application sees it. Safe to log: it has no connection string, and serialises without `settings`. */
export interface Tenant {
  readonly id: string
  readonly name: string
  readonly hosts: readonly string[]
  readonly settings: Readonly<Record<string, unknown>>
  readonly status: TenantStatus
  readonly isolation: Isolation
}

function withoutSettings(this: Tenant): Omit<Tenant, 'settings'> {
  return { id: this.id, name: this.name, hosts: this.hosts, status: this.status, isolation: this.isolation }
}

const SERIALISERS = { toJSON: { value: withoutSettings }, [inspect.custom]: { value: withoutSettings } }

export function toTenant({ id, name, hosts, settings, status, isolation }: TenantRecord): Tenant {
  return Object.freeze(Object.defineProperties({ id, name, hosts, settings, status, isolation }, SERIALISERS))
}
