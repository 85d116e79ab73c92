import type { TenantRecord } from '../../config/types.js'
import { isOwnError } from '../../errors.js'
import type { Logger } from '../../log.js'
import type { Tenant } from '../../tenants/tenant.js'
import { unavailable, WaitTimeout } from '../failures.js'
import { IsolationSettings } from '../isolation/isolation-settings.js'
import type { IsolationVerdicts } from '../isolation/isolation-verdicts.js'
import type { Connection } from '../pool/connection.js'
import type { ConnectionPools } from '../pool/connection-pools.js'
import type { Destinations } from '../pool/destinations.js'
import type { PoolHandle } from '../pool/pool-handle.js'
import type { Statement } from '../statements/statement.js'
import { Activity } from './activity.js'

export interface ProviderContext {
  readonly pools: ConnectionPools
  readonly destinations: Destinations
  readonly verdicts: IsolationVerdicts
  readonly log: Logger
  readonly prepare: boolean
}

/** A tenant's way to one database. It lends a connection only once the tenant's isolation has been checked. */
export class ConnectionProvider {
  readonly binding: IsolationSettings
  /** The statements and units that `close` waits for. */
  readonly activity = new Activity()
  #handle: PoolHandle | undefined
  /** The edition of the verdicts under which the isolation passed. */
  #checked = -1
  #interruption: Error | undefined

  constructor(
    readonly record: TenantRecord,
    readonly tenant: Tenant,
    readonly url: string,
    private readonly context: ProviderContext,
  ) {
    this.binding = new IsolationSettings(record, context.prepare)
  }

  /** Runs a statement on its own. */
  send(statement: Statement): Promise<unknown> {
    const idle = this.#checked === this.context.verdicts.edition ? this.#handle?.take() : undefined
    this.activity.start()
    if (idle) return this.#sendOn(idle, statement)
    return this.acquire().then(
      (connection) => this.#sendOn(connection, statement),
      (error: unknown) => {
        this.activity.end()
        throw error
      },
    )
  }

  async acquire(): Promise<Connection> {
    const { pools, destinations, verdicts } = this.context
    const { id, limits } = this.record
    if (this.#interruption) throw this.#interruption
    this.#handle ??= pools.openHandle(id, limits.connections, destinations.forTenant(this.tenant, this.url))
    let connection: Connection | undefined
    // A unit that has rolled back leaves its wait behind, and the handle must not close under that.
    this.activity.start()
    try {
      const { edition } = verdicts
      connection = await (this.#checked === edition
        ? this.#handle.acquire()
        : verdicts.acquire(this.#handle, this.record, this.url))
      this.#checked = edition
      if (this.#interruption) throw this.#interruption
      return connection
    } catch (cause) {
      if (connection) this.release(connection)
      if (this.#interruption) throw this.#interruption
      if (isOwnError(cause)) throw cause
      if (cause instanceof WaitTimeout) this.context.log.warn({ tenantId: id }, cause.message)
      throw unavailable(id, cause)
    } finally {
      this.activity.end()
    }
  }

  release(connection: Connection): void {
    this.#handle?.release(connection)
  }

  /** The error to give the caller for one that came from the driver. */
  explain(connection: Connection, error: unknown): unknown {
    this.#handle?.noteFailure(connection, error, this.url === this.record.connectionString)
    if (!connection.lost) return error
    this.context.log.error({ err: error, tenantId: this.record.id }, 'Lost the connection to the database')
    return unavailable(this.record.id, error)
  }

  /** Fails what waits for a connection, now and later, and cancels what runs. */
  interrupt(error: Error): void {
    this.#interruption = error
    this.#checked = -1
    this.#handle?.interrupt(error)
  }

  async close(): Promise<void> {
    await this.activity.idle()
    if (this.#handle) await this.context.pools.closeHandle(this.#handle)
  }

  #sendOn(connection: Connection, statement: Statement): Promise<unknown> {
    const mayResend = () => !connection.lost && !this.#interruption
    return this.binding.sendAlone(connection, statement, mayResend).then(
      (result) => {
        this.release(connection)
        this.activity.end()
        return result
      },
      (error: unknown) => {
        // Before the release, because the error may show that the connection must not be lent again.
        const explained = this.#interruption ?? this.explain(connection, error)
        this.release(connection)
        this.activity.end()
        throw explained
      },
    )
  }
}
