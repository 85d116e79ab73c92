import { parseConnectionString } from '../config/connection-strings/connection-string.js'
import { isOwnError } from '../errors.js'
import type { AdminSessions, SessionTarget } from '../postgres/admin-session.js'
import { AdminSession } from '../postgres/admin-session.js'
import { ownerUrl } from '../postgres/places.js'
import { toTenant } from '../stores/tenant.js'
import { unavailable } from './failures.js'
import type { ConnectionPools } from './pool/connection-pools.js'
import type { Destinations } from './pool/destinations.js'
import type { PoolHandle } from './pool/pool-handle.js'

/** Enough for both ends of a transfer, and too few for an operation on a whole fleet to crowd its tenants out. */
const MOST_KEPT = 4

/**
 * One operation's connections. Between two sessions a connection is idle in the pool, under a destination that no
 * tenant has. So at the cap it is closed like any other idle one, and operations never wait for each other's spares.
 */
export class AdminConnections implements AdminSessions {
  /** In the order in which they fell idle. */
  #kept: { key: string; handle: PoolHandle }[] = []
  #isClosed = false

  constructor(
    private readonly pools: ConnectionPools,
    private readonly destinations: Destinations,
  ) {}

  async open<T>({ record, url = ownerUrl(record), signal }: SessionTarget, fn: (session: AdminSession) => Promise<T>) {
    signal?.throwIfAborted()
    // The driver's options may differ from tenant to tenant.
    const key = `${record.id} ${url}`
    const kept = this.#kept.findLast((each) => each.key === key)
    this.#kept = this.#kept.filter((each) => each !== kept)
    const handle = kept?.handle ?? this.pools.openHandle(record.id, 1, this.destinations.once(toTenant(record), url))
    let isKept = false
    try {
      const connection = await handle.acquire().catch((cause: unknown) => {
        throw isOwnError(cause) ? cause : unavailable(record.id, cause)
      })
      try {
        const session = new AdminSession(connection.sql, record, signal)
        const result = await fn(session)
        isKept = !session.isSpent && !signal?.aborted && !this.#isClosed
        return result
      } finally {
        connection.retired ||= !isKept
        handle.release(connection)
      }
    } finally {
      if (isKept) this.#kept.push({ key, handle })
      await (isKept ? this.#keepAtMost(MOST_KEPT) : this.pools.closeHandle(handle))
    }
  }

  async disconnect(url: string): Promise<void> {
    const { server, database } = parseConnectionString(url)
    await Promise.all([this.#keepAtMost(0), this.pools.disconnect(server, database)])
  }

  close(): Promise<void> {
    this.#isClosed = true
    return this.#keepAtMost(0)
  }

  async #keepAtMost(count: number): Promise<void> {
    const oldest = this.#kept.splice(0, this.#kept.length - count)
    await Promise.all(oldest.map(({ handle }) => this.pools.closeHandle(handle)))
  }
}
