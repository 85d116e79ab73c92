import { Connection } from './connection.js'
import type { DatabasePool, PoolContext } from './database-pool.js'

interface ConnectorEvents {
  onLost(databasePool: DatabasePool, connection: Connection): void
  /** The attempt is over and no longer counts as opening, though its socket may take a moment more to close. */
  onFailure(databasePool: DatabasePool, cause: unknown): void
}

/** Opens the connections to one server, in slots that the cap has already counted. */
export class Connector {
  /** The database pool of each attempt that is under way. */
  readonly attempts = new Set<{ readonly databasePool: DatabasePool }>()
  readonly #connecting = new Set<Connection>()
  #hanging = 0
  #closed = false

  constructor(
    private readonly context: PoolContext,
    /** The most slots that the attempts of all hanging database pools may hold. */
    private readonly mostHanging: number,
    private readonly events: ConnectorEvents,
  ) {}

  /** Connects once the slot's last holder has `vacated` it. Calls `done` with nothing if the slot stays empty. */
  async open(
    databasePool: DatabasePool,
    vacated: Promise<void> | undefined,
    done: (opened?: Connection) => void,
  ): Promise<void> {
    const attempt = { databasePool }
    const end = () => {
      databasePool.opening--
      this.attempts.delete(attempt)
    }
    databasePool.opening++
    this.attempts.add(attempt)
    await vacated

    const { hangs } = databasePool
    const isRefused = hangs && this.#hanging >= this.mostHanging
    if (this.#closed || databasePool.waiting === 0 || isRefused) {
      end()
      if (isRefused) this.events.onFailure(databasePool, databasePool.failure?.cause)
      return done()
    }

    let connection: Connection | undefined
    if (hangs) this.#hanging++
    try {
      connection = new Connection(databasePool.destination.options(), (lost) => this.events.onLost(databasePool, lost))
      this.#connecting.add(connection)
      databasePool.destination.setUp?.(connection.sql)
      await connection.open(this.context.pool.acquireTimeoutMs, databasePool.destination.use !== 'once')
    } catch (cause) {
      end()
      this.#report(databasePool, cause)
      this.events.onFailure(databasePool, cause)
      await connection?.close()
      return done()
    } finally {
      if (hangs) this.#hanging--
      if (connection) this.#connecting.delete(connection)
    }
    end()
    databasePool.failure = undefined
    connection.retired = this.#closed
    done(connection)
  }

  close(): void {
    this.#closed = true
    for (const connection of this.#connecting) void connection.close()
  }

  #report({ destination: { server, database, use } }: DatabasePool, err: unknown): void {
    // The caller of a one-off connection reports the failure in its own terms.
    if (this.#closed || use === 'once') return
    this.context.log.error({ err, server, database }, 'Could not connect to the database')
  }
}
