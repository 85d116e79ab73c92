import { SerialQueue } from '../../async.js'
import type { CheckedSettings } from '../../context.js'
import { TenantUnavailable, withCause } from '../../errors.js'
import { fenceCheck, isFenced } from '../../moves/fence.js'
import { rolledBack, WaitTimeout } from '../failures.js'
import { mayStoreCode } from '../isolation/session-trust.js'
import type { Connection } from '../pool/connection.js'
import { type Command, commandQuery, driverQuery, resultOf, UNNAMED } from '../statements/driver-query.js'
import { hasUnreadArrays, readArrays } from '../statements/newer-arrays.js'
import type { Statement } from '../statements/statement.js'
import type { CheckedStatement, ConnectionProvider } from './connection-provider.js'
import type { TransactionRelocator } from './transaction-relocator.js'

/** Every transaction ends, and few are used afterwards, so the error and its stack trace are made only for those. */
const ENDED = {
  get error() {
    return rolledBack('it ended while this statement was still waiting to be sent')
  },
}

const ASIDE = 'tenantry_aside'
const QUERY = /^[\s(]*(?:select|insert|update|delete|with)\s/i

/** Stands for whatever the user of the connection sends. */
const UNSEEN: Statement = { texts: ['select 1'], params: [], arrays: false, prepare: false, kind: 'single' }

/**
 * Has a transaction's connection until it settles. `check` puts a text before the guards of the place that the connection
 * leads to. If it fails with the fence's error, it may be called again at the tenant's new place.
 */
export type ConnectionUser<T> = (
  connection: Connection,
  check: (text: string, params: unknown[]) => Statement,
) => Promise<T>

/** A transaction on the server. It takes its connection, and begins, with the first thing that is sent. */
export class Transaction {
  readonly #serial = new SerialQueue()
  #connection: Connection | undefined
  #begun = false
  /** Why nothing more can be sent. */
  #failure: { readonly error: unknown } | undefined
  #savepoints = 0
  #mayHaveStoredCode = false

  constructor(
    private provider: ConnectionProvider,
    private readonly begin: string,
    /** It was started by code that holds another connection of the tenant. */
    private readonly isInsideAnother: boolean,
    private readonly relocator?: TransactionRelocator,
    private readonly pgSettings?: CheckedSettings,
  ) {}

  /** How long it has waited for moves. */
  get heldMs(): number {
    return this.relocator?.heldMs ?? 0
  }

  /** `onConnected` is called once the transaction holds its connection, and may throw to keep the statement back. */
  send(given: CheckedStatement, onConnected: () => void): Promise<unknown> {
    return this.#inTurn(given, onConnected, async (connection, statement) => {
      this.#mayHaveStoredCode ||= mayStoreCode(statement)
      const result = resultOf(await this.#exchange(connection, this.#commandsBefore(statement), statement), statement)
      this.relocator?.noteStatement(statement, result)
      return result
    })
  }

  withConnection<T>(fn: ConnectionUser<T>, onConnected: () => void): Promise<T> {
    return this.#inTurn(UNSEEN, onConnected, async (connection, statement) => {
      await this.#exchange(connection, this.#commandsBefore(statement))
      try {
        const value = await fn(connection, (text, params) => this.provider.check(text, params))
        this.relocator?.noteStatement(statement)
        return value
      } catch (error) {
        throw this.#explain(connection, error)
      } finally {
        connection.running = undefined
      }
    })
  }

  /** Runs commands that manage savepoints. If one fails, the state of the transaction is unknown, so all of it fails. */
  control(commands: readonly string[]): Promise<void> {
    return this.#serial.run(async () => {
      try {
        await this.#exchange(await this.#connect(), commands)
        this.relocator?.noteCommands(commands)
      } catch (error) {
        this.#failure ??= { error }
        throw error
      }
    })
  }

  /** The commands that replace one caller's `pgSettings` by another's. */
  changeSettings(from: CheckedSettings | undefined, to: CheckedSettings | undefined): string[] {
    return from === to ? [] : this.provider.settings.change(from, to)
  }

  nextSavepoint(): string {
    return `tenantry_${++this.#savepoints}`
  }

  cancel(): void {
    void this.#connection?.cancel()
  }

  commit(): Promise<void> {
    return this.#serial.run(async () => {
      const connection = this.#connection
      if (this.#failure) throw this.#failure.error
      if (!connection || !this.#begun) return this.#end()
      if (connection.lost)
        throw this.provider.explain(connection, new Error('The connection closed before the commit.'))
      try {
        const commit = connection.sql.unsafe(this.provider.settings.tagged('commit'))
        connection.running = commit
        // The server answers the commit of an aborted transaction with a rollback, and no error.
        if ((await commit).command !== 'COMMIT') throw rolledBack('a statement in it failed')
      } catch (error) {
        this.provider.settings.untag(error)
        throw connection.lost ? this.#unknownOutcome(this.provider.explain(connection, error)) : error
      }
      if (this.#mayHaveStoredCode) this.provider.forgetStoredCode()
      this.#end()
    })
  }

  /** Never rejects. A connection that can't be rolled back is closed, which has the same effect. */
  rollback(): Promise<void> {
    this.#failure ??= ENDED
    this.relocator?.end()
    // A wait for a connection is not waited for: #connect gives it back.
    return this.#connection ? this.#serial.run(() => this.#leave()) : Promise.resolve()
  }

  /** Closes the connection under a server that has stopped answering. */
  sever(): void {
    this.#connection?.sever()
  }

  /** Does the work of one of the application's statements, at the place where the tenant is. */
  #inTurn<T>(
    given: Statement,
    onConnected: () => void,
    work: (connection: Connection, statement: CheckedStatement) => Promise<T>,
  ): Promise<T> {
    return this.#serial.run(async () => {
      const { relocator } = this
      if (relocator?.isDue(this.provider) && !this.#failure) await this.#keepUp(relocator)
      for (;;) {
        const connection = await this.#connect()
        onConnected()
        const statement: CheckedStatement = relocator?.checked(given, this.provider) ?? given
        try {
          return await work(connection, statement)
        } catch (error) {
          if (relocator && isFenced(error)) await this.#relocate(relocator, error)
          else {
            relocator?.noteStatement(statement)
            await this.provider.lookInto(error)
            throw error
          }
        }
      }
    })
  }

  /** Rolls back on the server, and gives the connection back. */
  async #leave(): Promise<void> {
    const connection = this.#connection
    if (!connection) return
    try {
      if (this.#begun && !connection.lost) await connection.sql.unsafe('rollback')
    } catch {
      connection.retired = true
    }
    this.provider.release(connection)
    this.#connection = undefined
    this.#begun = false
  }

  /** Acts on what has been heard of a move, before a statement is sent. */
  async #keepUp(relocator: TransactionRelocator): Promise<void> {
    const connection = this.#connection
    if (!connection || (await relocator.mustLeave(this.provider, (query) => this.#ask(connection, query)))) {
      await this.#relocate(relocator)
    }
  }

  /** Sends a query of our own in a savepoint, so that its failure does not abort the application's work. */
  async #ask(connection: Connection, query: Statement): Promise<unknown> {
    await this.#exchange(connection, [`savepoint ${ASIDE}`])
    try {
      return resultOf(await this.#exchange(connection, [], query), query)
    } finally {
      if (!connection.lost) await this.#exchange(connection, [`rollback to ${ASIDE}`, `release ${ASIDE}`])
    }
  }

  /** Holds no connection while it waits for a move. If it can't go on afterwards, all of it fails. */
  async #relocate(relocator: TransactionRelocator, refusal?: unknown): Promise<void> {
    await this.#leave()
    try {
      this.provider = await relocator.destination(this.provider, refusal)
    } catch (error) {
      this.#failure ??= { error }
    }
  }

  async #connect(): Promise<Connection> {
    if (!this.#failure && !this.#connection) {
      const connection = await this.provider.acquire().catch((error: unknown) => {
        this.#failure ??= { error: this.#explainWait(error) }
      })
      if (connection && this.#failure) this.provider.release(connection)
      else if (connection) this.#connection = connection
    }
    if (this.#failure || !this.#connection) throw this.#failure?.error
    return this.#connection
  }

  /**
   * Sends `commands`, and then the statement if there is one, in one round trip. The statement is always unnamed,
   * because a prepared one that a migration has made stale would abort the transaction.
   */
  async #exchange(connection: Connection, commands: readonly string[], statement?: Statement) {
    const { sql } = connection
    const { settings } = this.provider
    const all = this.#begun ? commands : [...this.#opening(statement), ...commands]
    try {
      // A driver that reconnected would run it outside the transaction, and without the tenant's settings.
      if (connection.lost) throw new Error('The connection has closed.')
      if (all.length === 0 && !statement) return []
      const batch = sql.batch([
        ...all.map((command) => commandQuery(sql, command)),
        ...(statement?.texts.map((text) => driverQuery(sql, settings.tagged(text), statement, UNNAMED)) ?? []),
      ])
      // Only now, because a parameter may have thrown.
      this.#begun = true
      connection.running = batch
      const results = await batch
      const arrays = statement?.arrays ?? false
      for (const result of results) {
        if (hasUnreadArrays(connection, result, arrays)) await readArrays(connection, result, arrays)
      }
      return results
    } catch (error) {
      throw this.#explain(connection, error)
    } finally {
      connection.running = undefined
    }
  }

  #opening(first: Statement | undefined): Command[] {
    const { settings } = this.provider
    const { pgSettings } = this
    // A query takes the snapshot, which would come too early for a SET TRANSACTION or a LOCK.
    const mayQuery = pgSettings && (!first || QUERY.test(first.texts[0] ?? ''))
    return [
      this.begin,
      ...(mayQuery
        ? [settings.inBatch(pgSettings)]
        : [...settings.inTransaction, ...this.changeSettings(undefined, pgSettings)]),
      ...(this.relocator?.savepoints ?? []),
    ]
  }

  #commandsBefore({ before, holdsPlace }: CheckedStatement): string[] {
    if (holdsPlace && this.relocator) return [fenceCheck(this.provider.record, true)]
    return before === undefined ? [] : [before]
  }

  #explain(connection: Connection, error: unknown): unknown {
    const explained = this.provider.explain(connection, error)
    if (connection.lost) this.#failure ??= { error: explained }
    return explained
  }

  #end(): void {
    if (this.#connection) this.provider.release(this.#connection)
    this.#connection = undefined
    this.#failure ??= ENDED
  }

  #explainWait(error: unknown): unknown {
    const cause = error instanceof Error ? error.cause : undefined
    if (!this.isInsideAnother || !(cause instanceof WaitTimeout)) return error
    const why = "A unit of work with propagation 'new' needs a connection besides those of the units around it."
    return withCause(new TenantUnavailable(`${why} ${cause.message}`), cause)
  }

  #unknownOutcome(cause: unknown): Error {
    const message = `The database of tenant "${this.provider.record.id}" went away during a commit, so the changes may or may not have been saved.`
    return withCause(new TenantUnavailable(message), cause)
  }
}
