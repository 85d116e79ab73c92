import postgres, { type Sql } from 'postgres'
import { settlesWithin, within } from '../../async.js'
import { isBackend } from '../../postgres/select.js'
import { timings } from '../../timings.js'
import {
  forbidReconnecting,
  isCancellable,
  keepCancelSocketsOpen,
  stopConnecting,
  writeTogether,
} from '../driver-internals.js'
import type { DriverOptions } from '../types.js'

const CLOSE_TIMEOUT_SECONDS = 2
const SESSION = `select pg_catalog.pg_backend_pid(),
  pg_catalog.pg_is_in_recovery() or pg_catalog.current_setting('default_transaction_read_only') = 'on'`

const ignore = () => {}

/** One backend, for good: an instance of the driver that holds one connection and never opens another. */
export class Connection {
  readonly sql: Sql
  /** The backend is gone. */
  lost = false
  /** It is closed when it comes back, rather than lent again. */
  retired = false
  /** It was closed because the server had stopped answering. */
  severed = false
  /** The server is a standby, or makes every transaction read-only. A `readOnly` unit doesn't count. */
  isReadOnly = false
  openedReadOnly = false
  /** When `askIfReadOnly` is next due. Never, where the server reports a change by itself. */
  askAt = Number.POSITIVE_INFINITY
  /** The server refused a write of its borrower, for whom this is the tenant's main database or a further one. */
  refusedWrite: 'main' | 'further' | undefined
  /** What its borrower sent last, so that it can be cancelled. */
  running: Promise<unknown> | undefined
  /** It is known to lead straight to Postgres, and so to keep one session. */
  isDirect = false
  /** Whoever has given the session a tenant's setting, until something runs that may have changed it. */
  trustedBy: object | undefined
  borrower: object | undefined
  openedAt = 0
  idleSince = 0
  readonly expiresAt: number
  readonly #options: DriverOptions
  #closing: Promise<void> | undefined

  constructor(options: DriverOptions, onLost: (connection: Connection) => void) {
    const lifetime = typeof options.max_lifetime === 'function' ? options.max_lifetime() : options.max_lifetime
    this.expiresAt = lifetime ? performance.now() + lifetime * 1000 : Number.POSITIVE_INFINITY
    this.#options = options
    this.sql = postgres({
      ...options,
      max: 1,
      // A pooler may give the server away when the first of two pipelined queries ends. A batch counts as one query.
      max_pipeline: 1,
      // The driver doesn't know of our transactions, and would close a connection between two statements of one.
      max_lifetime: null,
      idle_timeout: null,
      // Otherwise it opens a second connection to look up the first enum that it meets.
      eager_types: true,
      backoff: () => {
        stopConnecting(this.sql)
        return 0
      },
      onparameter: (name, value) => {
        if (name === 'in_hot_standby' || name === 'default_transaction_read_only') {
          const { in_hot_standby, default_transaction_read_only } = this.sql.parameters
          this.isReadOnly = [in_hot_standby, default_transaction_read_only].map(String).includes('on')
        }
        options.onparameter?.(name, value)
      },
      onclose: (id, error) => {
        this.lost = true
        forbidReconnecting(this.sql)
        onLost(this)
        options.onclose?.(id, error)
      },
    })
    writeTogether(this.sql)
  }

  async open(timeoutMs: number, watchesReadOnly: boolean): Promise<void> {
    const connect = async () => {
      // A reservation waits for the types. A query sent while they load can hang.
      const reserved = await this.sql.reserve()
      reserved.release()
      if (watchesReadOnly && !this.lost) await this.askIfReadOnly()
    }
    // The driver's own timeout ends with the login, which a pooler accepts even when the server behind it hangs.
    await within(timeoutMs, connect(), () => {
      throw Object.assign(new Error(`The server did not answer within ${timeoutMs} ms.`), { code: 'CONNECT_TIMEOUT' })
    })
    if (!this.lost) keepCancelSocketsOpen(this.sql, this.#options)
    this.openedAt = performance.now()
    this.openedReadOnly = this.isReadOnly
  }

  /** Updates `isReadOnly` where the server doesn't report it: behind a pooler, and before Postgres 14. */
  async askIfReadOnly(): Promise<void> {
    this.askAt = performance.now() + timings.readOnlyProbeMs
    const rows = await this.sql.unsafe(SESSION, [], { prepare: false }).transform(false).raw().catch(ignore)
    if (!rows) return
    const [pid, isReadOnly] = (rows[0] ?? []).map(String)
    this.isReadOnly = isReadOnly === 't'
    // A pooler gives its client a process id of its own making, and repeats what some server once reported.
    this.isDirect = isBackend(rows, pid)
    if (this.isDirect && 'in_hot_standby' in this.sql.parameters) this.askAt = Number.POSITIVE_INFINITY
  }

  /** Stops the running statement on the server, which closing the socket would not do. */
  async cancel(): Promise<void> {
    const query = this.running
    if (!isCancellable(query)) return
    // A request that arrives late would hit the next borrower's statement.
    this.retired = true
    const askUntilSettled = async () => {
      // The server ignores a request that arrives before the statement has started.
      do query.cancel().catch(ignore)
      while (!(await settlesWithin(query, timings.cancelAgainMs)))
    }
    await this.awaitOrSever(timings.cancelGraceMs, askUntilSettled())
  }

  /** Waits for work on this connection. After `ms` it severs the connection, which ends that work. */
  awaitOrSever<T>(ms: number, work: T | PromiseLike<T>): Promise<T> {
    return within(ms, work, () => {
      this.sever()
      return work
    })
  }

  /** Drops the socket at once, and so fails what waits on it. A cancel request that is on its way goes on. */
  sever(): void {
    this.retired = this.severed = true
    void this.sql.end({ timeout: 0 })
  }

  /** Resolves once the server has let go of the backend. Closing rolls back an open transaction. */
  close(): Promise<void> {
    this.retired = true
    this.#closing ??= this.cancel().then(() => this.sql.end({ timeout: this.openedAt ? CLOSE_TIMEOUT_SECONDS : 0 }))
    return this.#closing
  }
}
