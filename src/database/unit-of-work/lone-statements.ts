/*
 * A statement that is in no unit of work.
 *
 * As a rule it goes in one batch behind the tenant's settings, which end with that batch's transaction. The batch costs
 * the process more than the statement does, so a `database` tenant's plain read goes alone where the session is known to
 * hold the tenant's setting: see `SessionTrust`. A write never does, so what is stored never rests on that knowledge.
 */

import type { TenantRecord } from '../../config/types.js'
import type { CheckedSettings } from '../../context.js'
import type { IsolationSettings } from '../isolation/isolation-settings.js'
import { keepsSession, mayStoreCode, SessionTrust } from '../isolation/session-trust.js'
import type { Connection } from '../pool/connection.js'
import {
  type Command,
  commandQuery,
  driverQuery,
  PREPARED,
  typedParameters,
  UNNAMED,
  withRowsAs,
} from '../statements/driver-query.js'
import type { Result } from '../statements/newer-arrays.js'
import { PreparedStatements } from '../statements/prepared-statements.js'
import type { Statement } from '../statements/statement.js'

export interface CheckedStatement extends Statement {
  /** A command that goes just ahead of it, in its transaction and its round trip. A standalone statement has none. */
  readonly before?: string | undefined
  /** Its caller's. In a unit of work, those of the unit count. */
  readonly pgSettings?: CheckedSettings | undefined
  /** A move has to wait for its transaction, as it does for a writer's. */
  readonly holdsPlace?: boolean
}

export interface LoneContext {
  readonly prepare: boolean
  /** Its generation changes with each migration that this process makes. */
  readonly verdicts: { readonly generation: number }
  detached<T>(fn: () => T): T
}

const ignore = () => {}

/** Sends one tenant's lone statements to one database, each on a connection that the caller has borrowed. */
export class LoneStatements {
  readonly #trust: SessionTrust | undefined
  readonly #timeoutMs: number | undefined
  #prepared: PreparedStatements | undefined

  constructor(
    record: TenantRecord,
    private readonly settings: IsolationSettings,
    private readonly context: LoneContext,
    /** Why nothing more may be sent, if that is so. */
    private readonly interruption: () => Error | undefined,
  ) {
    this.#timeoutMs = record.limits.statementTimeoutMs
    // A limit that the session held would also bind the pool's own queries, and outlast its removal from the record.
    const mayKeep = record.isolation === 'database' && this.#timeoutMs === undefined
    this.#trust = mayKeep ? new SessionTrust(settings, context.verdicts) : undefined
  }

  /** May throw, if a parameter can't be read. The result's arrays of newer types may be unread. */
  send(connection: Connection, statement: CheckedStatement): Promise<Result> {
    const trust = this.#trust
    const isPlain =
      trust && connection.isDirect && statement.kind === 'single' && keepsSession(statement.texts[0] ?? '')
    if (!isPlain) connection.trustedBy = undefined

    if (statement.kind === 'standalone') return this.#sendStandalone(connection, statement)
    if (statement.prepare && this.context.prepare) return this.#sendPrepared(connection, statement)
    if (!isPlain || statement.before || statement.pgSettings) return this.#sendBatch(connection, statement)
    if (!trust.holdsFor(connection)) return this.#sendAndTrust(connection, statement, trust)
    // The driver sends a statement again only if it has a name.
    const query = this.#queryOf(connection, statement)
    connection.running = query
    return query
  }

  forgetStoredCode(): void {
    this.#trust?.forgetStoredCode()
  }

  #queryOf({ sql }: Connection, statement: Statement, preparedText?: string) {
    const text = this.settings.tagged(preparedText ?? statement.texts[0] ?? '')
    return driverQuery(sql, text, statement, preparedText ? PREPARED : UNNAMED)
  }

  /** The driver never sends a part of a batch again, as it may a prepared statement on its own. */
  #sendBatch(connection: Connection, statement: CheckedStatement, preparedText?: string): Promise<Result> {
    const { sql } = connection
    const { before, pgSettings } = statement
    const settings = commandQuery(sql, this.settings.inBatch(pgSettings))
    const query = this.#queryOf(connection, statement, preparedText)
    const batch = sql.batch(before ? [settings, commandQuery(sql, before), query] : [settings, query])
    connection.running = batch
    return batch.then(lastOf)
  }

  #sendAndTrust(connection: Connection, statement: Statement, trust: SessionTrust): Promise<Result> {
    const setUp = trust.setUp()
    if (!setUp) return this.#sendBatch(connection, statement)
    const { sql } = connection
    const batch = sql.batch([
      ...setUp.commands.map((each) => commandQuery(sql, each)),
      this.#queryOf(connection, statement),
    ])
    connection.running = batch
    // If the statement fails, the server takes the setting back.
    return batch.then((results) => {
      setUp.done(connection, results)
      return lastOf(results)
    })
  }

  async #sendPrepared(connection: Connection, statement: Statement): Promise<Result> {
    this.#prepared ??= new PreparedStatements()
    const prepared = this.#prepared
    const [text = ''] = statement.texts
    const preparedText = prepared.textFor(text, statement.params)
    const result = await this.#sendBatch(connection, statement, preparedText).catch((error: unknown) => {
      if (!preparedText || !prepared.discardIfStale(text, error) || connection.lost || this.interruption()) throw error
      return this.#sendBatch(connection, statement)
    })
    prepared.learn(text, result.statement)
    return result
  }

  /**
   * The statement may refuse to share a transaction, or commit halfway, so the settings are the session's while it runs.
   * A pooler might give that session to another client before it is reset. So there `pgSettings` go in a transaction all
   * the same, and the limit is kept by a timer.
   */
  async #sendStandalone(connection: Connection, statement: CheckedStatement): Promise<Result> {
    if (connection.isDirect) {
      return this.#sendInSession(connection, statement).finally(
        () => mayStoreCode(statement) && this.forgetStoredCode(),
      )
    }
    if (statement.pgSettings) return this.#sendInTransaction(connection, statement)
    const timeoutMs = this.#timeoutMs
    const timer = timeoutMs && this.context.detached(() => setTimeout(() => void connection.cancel(), timeoutMs))
    return this.#sendInSession(connection, statement).finally(() => clearTimeout(timer))
  }

  async #sendInSession(connection: Connection, statement: CheckedStatement): Promise<Result> {
    const text = this.settings.tagged(statement.texts[0] ?? '')
    const parameters = await typedParameters(connection, text, statement.params)
    const [before, after] = this.settings.around(statement.pgSettings, connection.isDirect)
    // Only on a reserved connection do the three go in one write, and so to one server of a pooler.
    const reserving = connection.sql.reserve()
    connection.running = reserving
    const sql = await reserving
    try {
      if (this.interruption()) throw this.interruption()
      const setting = commandQuery(sql, before).execute()
      setting.catch(ignore)
      // A value that the server refuses must stop the statement, which by then would be on its way.
      if (statement.pgSettings) await setting
      const interruption = this.interruption()
      if (interruption) {
        retire(connection)
        throw interruption
      }
      const query = withRowsAs(sql.unsafe(text, parameters, UNNAMED), statement.arrays).execute()
      const reset = commandQuery(sql, after).execute()
      connection.running = query
      await Promise.all([query.catch(ignore), reset.catch(() => retire(connection))])
      return await query
    } finally {
      sql.release()
    }
  }

  async #sendInTransaction(connection: Connection, statement: CheckedStatement): Promise<Result> {
    const { sql } = connection
    const own = (command: Command) => commandQuery(sql, command)
    const settings = own(this.settings.inBatch(statement.pgSettings))
    const batch = sql.batch([own('begin'), settings, this.#queryOf(connection, statement), own('commit')])
    connection.running = batch
    try {
      return (await batch)[2]
    } catch (error) {
      await own('rollback').catch(() => retire(connection))
      throw error
    }
  }
}

const lastOf = (results: readonly Result[]) => results[results.length - 1] as Result

/** Its session may have kept a caller's settings. */
function retire(connection: Connection): void {
  connection.retired = true
}
