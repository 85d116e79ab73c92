import type { TenantRecord } from '../../config/types.js'
import { isOwnError, StatementRefused } from '../../errors.js'
import type { Logger } from '../../log.js'
import { isFenced } from '../../moves/fence.js'
import { TENANT_SETTING } from '../../postgres/markers.js'
import { codeOf } from '../../postgres/sqlstates.js'
import type { Tenant } from '../../stores/tenant.js'
import { unavailable, WaitTimeout } from '../failures.js'
import { type IsolationSettings, isolationSettings } from '../isolation/isolation-settings.js'
import type { IsolationVerdicts } from '../isolation/isolation-verdicts.js'
import type { Connection } from '../pool/connection.js'
import type { ConnectionPools } from '../pool/connection-pools.js'
import type { Destinations } from '../pool/destinations.js'
import type { PoolHandle } from '../pool/pool-handle.js'
import { driverQuery, PREPARED, typedParameters, UNNAMED, withRowsAs } from '../statements/driver-query.js'
import type { GuardContext } from '../statements/guards/guard-context.js'
import { hasUnreadArrays, type Result, readArrays } from '../statements/newer-arrays.js'
import { PreparedStatements } from '../statements/prepared-statements.js'
import { type Statement, toStatement } from '../statements/statement.js'
import { Activity } from './activity.js'

export interface ProviderContext {
  readonly pools: ConnectionPools
  readonly destinations: Destinations
  readonly verdicts: IsolationVerdicts
  readonly guards: GuardContext
  readonly log: Logger
  readonly prepare: boolean
  /** Is awaited when a statement on a main database misses a column, table, type or function, before its caller hears. */
  readonly onMissingObject?: ((record: TenantRecord, error: unknown) => Promise<void>) | undefined
}

export interface CheckedStatement extends Statement {
  /** A command that goes just ahead of it, in its transaction and its round trip. A standalone statement has none. */
  readonly before?: string | undefined
}

/** Takes over a statement that the fence of a move has refused. */
type OnFenced = (statement: Statement, error: unknown) => Promise<unknown>

const MISSING_OBJECT: readonly unknown[] = ['42703', '42P01', '42704', '42883']

const ignore = () => {}

/**
 * A tenant's way to one database. It lends a connection to a transaction, or sends a statement that is in none together
 * with the tenant's settings. Either happens only once the tenant's isolation has been checked.
 */
export class ConnectionProvider {
  readonly settings: IsolationSettings
  #handle: PoolHandle | undefined
  /** The generation of the verdicts under which the isolation passed. */
  #checked = -1
  #interruption: Error | undefined
  #prepared: PreparedStatements | undefined

  constructor(
    readonly record: TenantRecord,
    readonly tenant: Tenant,
    readonly url: string,
    private readonly context: ProviderContext,
    /** The statements and units that `close` waits for. */
    private readonly activity = new Activity(),
  ) {
    this.settings = isolationSettings(record)
  }

  /** Runs a statement on its own. */
  send(statement: CheckedStatement, onFenced?: OnFenced): Promise<unknown> {
    const idle = this.#checked === this.context.verdicts.generation ? this.#handle?.take() : undefined
    this.activity.start()
    if (idle) return this.#sendOn(idle, statement, onFenced)
    return this.acquire().then(
      (connection) => this.#sendOn(connection, statement, onFenced),
      (error: unknown) => {
        this.activity.end()
        throw error
      },
    )
  }

  /** Puts a text before the guards of this place. */
  check(text: string, params: unknown[]): Statement {
    return toStatement(text, params, false, false, this.record, this.context.guards)
  }

  /** Call with the error of each of the application's statements, before the application gets it. Never rejects. */
  async lookInto(error: unknown): Promise<void> {
    if (!MISSING_OBJECT.includes(codeOf(error)) || this.url !== this.record.connectionString) return
    await this.context.onMissingObject?.(this.record, error).catch(ignore)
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
      const { generation } = verdicts
      connection = await (this.#checked === generation
        ? this.#handle.acquire()
        : verdicts.acquire(this.#handle, this.record, this.url))
      this.#checked = generation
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
    // Its bytes were for a type that this connection doesn't know, and the next one will.
    if (error instanceof StatementRefused) connection.retired = true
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

  #sendOn(connection: Connection, statement: Statement, onFenced: OnFenced | undefined): Promise<unknown> {
    return this.#sendAlone(connection, statement).then(
      (result) => {
        this.release(connection)
        this.activity.end()
        return result
      },
      async (error: unknown) => {
        // Before the release, because the error may show that the connection must not be lent again.
        const explained = this.#interruption ?? this.explain(connection, error)
        this.release(connection)
        this.activity.end()
        if (onFenced && isFenced(explained)) return onFenced(statement, explained)
        await this.lookInto(explained)
        throw explained
      },
    )
  }

  #sendAlone(connection: Connection, statement: Statement): Promise<unknown> {
    if (statement.kind === 'standalone') return this.#sendStandalone(connection, statement)
    if (statement.prepare && this.context.prepare) return this.#sendPrepared(connection, statement)
    return this.#sendBatch(connection, statement)
  }

  /** The driver never sends a part of a batch again, as it may a statement on its own. */
  #sendBatch(connection: Connection, statement: CheckedStatement, preparedText?: string): Promise<Result> {
    const { sql } = connection
    const query = driverQuery(
      sql,
      preparedText ?? statement.texts[0] ?? '',
      statement,
      preparedText ? PREPARED : UNNAMED,
    )
    const before = statement.before ? [this.settings.inBatch, statement.before] : [this.settings.inBatch]
    const batch = sql.batch([...before.map((text) => sql.unsafe(text, [], UNNAMED).transform(false)), query])
    connection.running = batch
    return batch.then((results) => {
      const result = results[before.length] as Result
      return hasUnreadArrays(connection, result, statement.arrays)
        ? readArrays(connection, result, statement.arrays)
        : result
    })
  }

  async #sendPrepared(connection: Connection, statement: Statement): Promise<unknown> {
    this.#prepared ??= new PreparedStatements()
    const prepared = this.#prepared
    const [text = ''] = statement.texts
    const preparedText = prepared.textFor(text, statement.params)
    const result = await this.#sendBatch(connection, statement, preparedText).catch((error: unknown) => {
      if (!preparedText || !prepared.discardIfStale(text, error) || connection.lost || this.#interruption) throw error
      return this.#sendBatch(connection, statement)
    })
    prepared.learn(text, result.statement)
    return result
  }

  /** The statement may refuse to share a transaction, or commit halfway, so the setting is the session's while it runs. */
  async #sendStandalone(connection: Connection, statement: Statement): Promise<unknown> {
    const [text = ''] = statement.texts
    const parameters = await typedParameters(connection, text, statement.params)
    // Only on a reserved connection do the three go in one write, and so to one server of a pooler.
    const reserving = connection.sql.reserve()
    connection.running = reserving
    const sql = await reserving
    if (this.#interruption) {
      sql.release()
      throw this.#interruption
    }
    const before = sql.unsafe(`set ${TENANT_SETTING} = ${this.settings.tenantValue}`, [], UNNAMED).execute()
    const query = withRowsAs(sql.unsafe(text, parameters, UNNAMED), statement.arrays).execute()
    const after = sql.unsafe(`reset ${TENANT_SETTING}`, [], UNNAMED).execute()
    connection.running = query
    // The statement's own outcome is what counts, and the database has no other tenant for a leftover setting to reach.
    await Promise.all([before.catch(ignore), query.catch(ignore), after.catch(ignore)])
    sql.release()
    return readArrays(connection, await query, statement.arrays)
  }
}
