import { type Select, selectOn } from '../../postgres/select.js'
import { timings } from '../../timings.js'
import type { Connection } from '../pool/connection.js'
import type { PoolHandle } from '../pool/pool-handle.js'

/** Long enough for a lock that is about to be released, and too short for a request to notice. */
const BEGIN_IMPATIENTLY = "begin isolation level read committed read only; set local lock_timeout = '10ms'"

/** The connection that a tenant's checks run on. It is taken from the handle only when one of them needs it. */
export class CheckedConnection {
  #connection: Connection | undefined

  constructor(private readonly handle: PoolHandle) {}

  async take(): Promise<Connection> {
    this.#connection ??= await this.handle.acquire()
    return this.#connection
  }

  release(): void {
    if (this.#connection) this.handle.release(this.#connection)
    this.#connection = undefined
  }

  /** Unless it `waitsForLocks`, it fails with 55P03 where another session's lock is in the way. */
  async read<T>(fn: (select: Select) => Promise<T>, waitsForLocks = true): Promise<T> {
    const connection = await this.take()
    const reading = this.#read(connection, fn, waitsForLocks)
    await this.handle.awaitChecks(connection, reading)
    return reading
  }

  async #read<T>(connection: Connection, fn: (select: Select) => Promise<T>, waitsForLocks: boolean): Promise<T> {
    const track = <Query extends Promise<unknown>>(query: Query) => {
      connection.running = query
      return query
    }
    const timer = setTimeout(() => connection.cancel(), timings.isolationCheckMs)
    try {
      if (!waitsForLocks) await track(connection.sql.unsafe(BEGIN_IMPATIENTLY).simple())
      return await fn(selectOn(connection.sql, track))
    } finally {
      if (!waitsForLocks) {
        await track(connection.sql.unsafe('rollback')).catch(() => {
          connection.retired = true
        })
      }
      clearTimeout(timer)
      connection.running = undefined
    }
  }
}
