import type { TenantRecord } from '../../config/types.js'
import { isOwnError, StatementRefused } from '../../errors.js'
import type { Logger } from '../../log.js'
import { isFenced } from '../../moves/fence.js'
import { codeOf } from '../../postgres/sqlstates.js'
import type { Tenant } from '../../stores/tenant.js'
import { unavailable, WaitTimeout } from '../failures.js'
import { IsolationSettings } from '../isolation/isolation-settings.js'
import type { IsolationVerdicts } from '../isolation/isolation-verdicts.js'
import type { Connection } from '../pool/connection.js'
import type { ConnectionPools } from '../pool/connection-pools.js'
import type { Destinations } from '../pool/destinations.js'
import type { PoolHandle } from '../pool/pool-handle.js'
import type { GuardContext } from '../statements/guards/guard-context.js'
import { hasUnreadArrays, readArrays } from '../statements/newer-arrays.js'
import { type Statement, toStatement } from '../statements/statement.js'
import { Activity } from './activity.js'
import { type CheckedStatement, type LoneContext, LoneStatements } from './lone-statements.js'

export interface ProviderContext extends LoneContext {
  readonly pools: ConnectionPools
  readonly destinations: Destinations
  readonly verdicts: IsolationVerdicts
  readonly guards: GuardContext
  readonly log: Logger
  /** Is awaited when a statement on a main database misses a column, table, type or function, before its caller hears. */
  readonly onMissingObject?: ((record: TenantRecord, error: unknown) => Promise<void>) | undefined
}

export type { CheckedStatement }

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
  readonly #lone: LoneStatements

  constructor(
    readonly record: TenantRecord,
    readonly tenant: Tenant,
    readonly url: string,
    private readonly context: ProviderContext,
    /** The statements and units that `close` waits for. */
    private readonly activity = new Activity(),
  ) {
    this.settings = new IsolationSettings(record)
    this.#lone = new LoneStatements(record, this.settings, context, () => this.#interruption)
  }

  /** Runs a statement on its own. */
  send(statement: CheckedStatement, onFenced?: OnFenced): Promise<unknown> {
    const idle = this.#checked === this.context.verdicts.generation ? this.#handle?.take() : undefined
    this.activity.start()
    if (idle) return this.#sendOn(idle, statement, onFenced)
    return this.#acquire().then(
      (connection) => this.#sendOn(connection, statement, onFenced),
      (error: unknown) => {
        this.activity.end()
        throw error
      },
    )
  }

  /** Puts a text before the guards of this place, and gives it the tenant's tag. */
  check(text: string, params: unknown[]): Statement {
    const statement = toStatement(text, params, false, false, this.record, this.context.guards)
    return { ...statement, texts: statement.texts.map((each) => this.settings.tagged(each)) }
  }

  /** Call with the error of each of the application's statements, before the application gets it. Never rejects. */
  async lookInto(error: unknown): Promise<void> {
    if (!MISSING_OBJECT.includes(codeOf(error)) || this.url !== this.record.connectionString) return
    await this.context.onMissingObject?.(this.record, error).catch(ignore)
  }

  /** Lends a connection to a transaction, which may do anything to the session. */
  async acquire(): Promise<Connection> {
    const connection = await this.#acquire()
    connection.trustedBy = undefined
    return connection
  }

  /** Call when the application may have made a function, a view or a policy. */
  forgetStoredCode(): void {
    this.#lone.forgetStoredCode()
  }

  async #acquire(): Promise<Connection> {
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
    this.settings.untag(error)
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

  #sendOn(connection: Connection, statement: CheckedStatement, onFenced: OnFenced | undefined): Promise<unknown> {
    const succeed = (result: unknown) => {
      this.release(connection)
      this.activity.end()
      return result
    }
    const fail = (error: unknown) => this.#fail(connection, statement, error, onFenced)
    const { arrays } = statement
    try {
      return this.#lone
        .send(connection, statement)
        .then(
          (result) =>
            hasUnreadArrays(connection, result, arrays)
              ? readArrays(connection, result, arrays).then(succeed, fail)
              : succeed(result),
          fail,
        )
    } catch (error) {
      return fail(error)
    }
  }

  async #fail(connection: Connection, statement: Statement, error: unknown, onFenced: OnFenced | undefined) {
    // Before the release, because the error may show that the connection must not be lent again.
    const explained = this.#interruption ?? this.explain(connection, error)
    this.release(connection)
    this.activity.end()
    if (onFenced && isFenced(explained)) return onFenced(statement, explained)
    await this.lookInto(explained)
    throw explained
  }
}
