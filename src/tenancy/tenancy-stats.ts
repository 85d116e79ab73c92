import type { ServerStats, TenantConnectionStats } from '../database/types.js'

export interface TenancyStats {
  /** Tenant containers in the cache. */
  cachedTenants: number
  /** Containers that have left the cache, and wait for their last lease or their disposers. */
  retiredTenants: number
  leases: number
  /** Requests and jobs under way, with or without a tenant. */
  inFlight: number
  servers: ServerStats[]
  /** With `{ perTenant: true }`: each tenant that has a container or a connection. */
  tenants?: { id: string; leases: number; connections: TenantConnectionStats }[]
}
