import type { TenantConnectionStats } from '../database/types.js'
import type { Runtime } from './runtime.js'
import type { TenancyStats } from './tenancy-stats.js'

export function statsOf({ opened, admission }: Runtime, perTenant: boolean): TenancyStats {
  const containers = opened?.cache.all() ?? []
  const cachedTenants = opened?.cache.size ?? 0
  const stats = {
    cachedTenants,
    retiredTenants: containers.length - cachedTenants,
    leases: containers.reduce((sum, container) => sum + container.leases, 0),
    inFlight: admission.count,
    servers: opened?.databases.stats() ?? [],
  }
  if (!perTenant) return stats

  const connections = opened?.databases.tenantStats() ?? new Map<string, TenantConnectionStats>()
  const leases = new Map([...connections.keys()].map((id) => [id, 0]))
  for (const container of containers) leases.set(container.id, (leases.get(container.id) ?? 0) + container.leases)
  const tenants = [...leases].map(([id, count]) => ({
    id,
    leases: count,
    connections: connections.get(id) ?? { inUse: 0, waiting: 0 },
  }))
  return { ...stats, tenants }
}
