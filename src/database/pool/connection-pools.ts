/*
 * The pool.
 *
 * Purpose: any number of tenants share a bounded number of connections to each server, and none is starved. A tenant
 * borrows through a `PoolHandle`, within its `TenantShare`. A `DatabasePool` has the connections that are
 * interchangeable. A `ServerPool` decides which database pool gets each slot under the cap. Where no cap is set, a
 * `GrowingCap` adds slots past 50 for as long as a fifth of the server stays free.
 *
 * States: a connection holds its slot in each of these. One that is `retired` or `lost` is never lent again.
 *
 *   opening     `Connector` has it. It goes to `ServerPool.release` if it opens, and else its database pool backs off.
 *   lent        It has a `borrower`. `ServerPool.release` chooses its next state.
 *   idle        It waits to be lent, until it times out or its slot is reassigned.
 *   monitoring  Past 50, one connection is the `CapacityMonitor`, which counts the server's clients.
 *   closing     Its slot comes free, or goes to another database pool, once the server has let go of it.
 *
 * The trade-off: a connection belongs to one database, and opening one costs as much as a hundred small queries. So
 * the pool reuses a connection if it can, grows if it may, and only then closes one database's connection to open
 * another's. Reuse is unfair to a database that has no connection, so it is preferred only for a bounded time.
 */

import { CENTRAL_ID } from '../../config/ids.js'
import { ScopeClosed } from '../../errors.js'
import type { ServerStats, TenantConnectionStats } from '../types.js'
import { DatabasePool, type Destination, type PoolContext } from './database-pool.js'
import { PoolHandle, TenantShare } from './pool-handle.js'
import { ServerPool } from './server-pool.js'

interface ServerEntry {
  readonly server: ServerPool
  readonly databasePools: Map<string, DatabasePool>
  readonly shares: Map<string, TenantShare>
  readonly handles: Set<PoolHandle>
}

/** Every server of a tenancy. A server, database pool or share is kept only while a handle or a connection needs it. */
export class ConnectionPools {
  readonly #servers = new Map<string, ServerEntry>()
  #closed = false

  constructor(private readonly context: PoolContext) {}

  openHandle(tenantId: string, limit: number, destination: Destination): PoolHandle {
    if (this.#closed) throw tenancyClosed()
    const { server, databasePools, shares, handles } = this.#entry(destination.server)
    const databasePool =
      databasePools.get(destination.key) ??
      new DatabasePool(destination, tenantId === CENTRAL_ID && destination.use !== 'once')
    if (databasePool.isCentral) server.central = databasePool
    databasePools.set(destination.key, databasePool)
    databasePool.users++

    // A migration neither waits for the tenant's requests nor takes from their share.
    const isApart = destination.use === 'once'
    const share = (isApart ? undefined : shares.get(tenantId)) ?? new TenantShare(tenantId)
    if (!isApart) shares.set(tenantId, share)
    share.handles++

    const handle = new PoolHandle(share, limit, databasePool, server, this.context)
    handles.add(handle)
    return handle
  }

  /** For a handle that holds and awaits nothing. Resolves once the connections that only it could use have closed. */
  async closeHandle(handle: PoolHandle): Promise<void> {
    const { share, databasePool } = handle
    const entry = this.#servers.get(databasePool.destination.server)
    if (!entry?.handles.delete(handle)) return
    if (--share.handles === 0 && entry.shares.get(share.tenantId) === share) entry.shares.delete(share.tenantId)
    if (--databasePool.users === 0 && databasePool.destination.use !== 'shared') await entry.server.retire(databasePool)
    this.#prune(databasePool)
  }

  async disconnect(server: string, database: string): Promise<void> {
    const entry = this.#servers.get(server)
    if (!entry) return
    const matches = ({ destination }: DatabasePool) => destination.database === database && destination.use !== 'once'
    await Promise.all(
      [...entry.databasePools.values()].filter(matches).map((databasePool) => entry.server.retire(databasePool)),
    )
    await entry.server.changes.settled(matches)
  }

  /** For when a database that could not be reached may have been made. */
  endBackOffs(): void {
    for (const { databasePools } of this.#servers.values()) {
      for (const { failure } of databasePools.values()) if (failure) failure.retryAt = 0
    }
  }

  stats(): ServerStats[] {
    return [...this.#servers].map(([name, { server, handles }]) => {
      const shares = new Set([...handles].map((handle) => handle.share))
      const waiting = [...shares].reduce((sum, share) => sum + share.waiting, 0)
      return { server: name, open: server.inUse, idle: server.idle.size, waiting, maxConnections: server.cap }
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
    const closing = [...this.#servers.values()].map(({ server, databasePools, handles }) => {
      const closed = server.close([...databasePools.values()])
      for (const handle of handles) handle.interrupt(tenancyClosed())
      server.idle.stopTimer()
      return closed
    })
    await Promise.all(closing)
    this.#servers.clear()
  }

  #entry(name: string): ServerEntry {
    const entry = this.#servers.get(name) ?? {
      server: new ServerPool(
        this.context,
        (databasePool) => this.#prune(databasePool),
        this.context.centralServer?.() === name,
      ),
      databasePools: new Map(),
      shares: new Map(),
      handles: new Set(),
    }
    this.#servers.set(name, entry)
    return entry
  }

  #prune(databasePool: DatabasePool): void {
    const { server: name, key } = databasePool.destination
    const entry = this.#servers.get(name)
    if (!entry) return
    const isUnused = databasePool.users + databasePool.opening + databasePool.connections.size === 0
    if (isUnused && entry.databasePools.get(key) === databasePool) entry.databasePools.delete(key)
    if (entry.databasePools.size > 0 || entry.server.inUse > 0) return
    entry.server.idle.stopTimer()
    this.#servers.delete(name)
  }
}

function tenancyClosed(): Error {
  return new ScopeClosed('The tenancy has closed, and its connections with it.')
}
