import { ScopeClosed } from '../../errors.js'
import type { ServerStats, TenantConnectionStats } from '../types.js'
import { type Destination, Target } from './database-pool.js'
import { Lane, Share } from './pool-handle.js'
import { type PoolContext, Server } from './server-pool.js'

interface ServerEntry {
  readonly server: Server
  readonly targets: Map<string, Target>
  readonly shares: Map<string, Share>
  readonly lanes: Set<Lane>
}

/** Every server of a tenancy. A server, target or share is kept only while a lane or a connection needs it. */
export class Pools {
  readonly #servers = new Map<string, ServerEntry>()
  #closed = false

  constructor(private readonly context: PoolContext) {}

  openLane(tenantId: string, limit: number, destination: Destination): Lane {
    if (this.#closed) throw tenancyClosed()
    const { server, targets, shares, lanes } = this.#entry(destination.server)
    const target = targets.get(destination.key) ?? new Target(destination)
    targets.set(destination.key, target)
    target.users++

    // A migration neither waits for the tenant's requests nor takes from their share.
    const isApart = destination.use === 'once'
    const share = (isApart ? undefined : shares.get(tenantId)) ?? new Share(tenantId)
    if (!isApart) shares.set(tenantId, share)
    share.lanes++

    const lane = new Lane(share, limit, target, server, this.context)
    lanes.add(lane)
    return lane
  }

  /** For a lane that holds and awaits nothing. Resolves once the connections that only it could use have closed. */
  async closeLane(lane: Lane): Promise<void> {
    const { share, target } = lane
    const entry = this.#servers.get(target.destination.server)
    if (!entry?.lanes.delete(lane)) return
    if (--share.lanes === 0 && entry.shares.get(share.tenantId) === share) entry.shares.delete(share.tenantId)
    if (--target.users === 0 && target.destination.use !== 'shared') await entry.server.retire(target)
    this.#prune(target)
  }

  async disconnect(server: string, database: string): Promise<void> {
    const entry = this.#servers.get(server)
    if (!entry) return
    const matches = ({ destination }: Target) => destination.database === database && destination.use !== 'once'
    await Promise.all([...entry.targets.values()].filter(matches).map((target) => entry.server.retire(target)))
    await entry.server.settled(matches)
  }

  /** For when a database that could not be reached may have been made. */
  endBackOffs(): void {
    for (const { targets } of this.#servers.values()) {
      for (const { failure } of targets.values()) if (failure) failure.retryAt = 0
    }
  }

  stats(): ServerStats[] {
    return [...this.#servers].map(([name, { server, lanes }]) => {
      const shares = new Set([...lanes].map((lane) => lane.share))
      const waiting = [...shares].reduce((sum, share) => sum + share.waiting, 0)
      return { server: name, open: server.open, idle: server.idle.size, waiting }
    })
  }

  tenantStats(): Map<string, TenantConnectionStats> {
    const stats = new Map<string, TenantConnectionStats>()
    for (const { shares } of this.#servers.values()) {
      for (const [id, { inUse, waiting }] of shares) {
        const sum = stats.get(id) ?? { inUse: 0, waiting: 0 }
        if (inUse + waiting > 0) stats.set(id, { inUse: sum.inUse + inUse, waiting: sum.waiting + waiting })
      }
    }
    return stats
  }

  async close(): Promise<void> {
    this.#closed = true
    const closing = [...this.#servers.values()].map(({ server, targets, lanes }) => {
      const closed = server.close([...targets.values()])
      for (const lane of lanes) lane.interrupt(tenancyClosed())
      server.idle.stopTimer()
      return closed
    })
    await Promise.all(closing)
    this.#servers.clear()
  }

  #entry(name: string): ServerEntry {
    const entry = this.#servers.get(name) ?? {
      server: new Server(this.context, (target) => this.#prune(target)),
      targets: new Map(),
      shares: new Map(),
      lanes: new Set(),
    }
    this.#servers.set(name, entry)
    return entry
  }

  #prune(target: Target): void {
    const { server: name, key } = target.destination
    const entry = this.#servers.get(name)
    if (!entry) return
    const isUnused = target.users + target.opening + target.connections.size === 0
    if (isUnused && entry.targets.get(key) === target) entry.targets.delete(key)
    if (entry.targets.size > 0 || entry.server.open > 0) return
    entry.server.idle.stopTimer()
    this.#servers.delete(name)
  }
}

export function tenancyClosed(): Error {
  return new ScopeClosed('The tenancy has closed, and its connections with it.')
}
