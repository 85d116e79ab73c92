import type { Row, RowList, Sql } from 'postgres'
import type { TenantRecord } from '../../config/types.js'
import { quoteName, quoteText } from '../../sql/quoting.js'
import { TENANT_SETTING } from '../drizzle/row-columns.js'
import type { Connection } from '../pool/connection.js'
import { toParameters } from '../statements/parameters.js'
import { PreparedStatements } from '../statements/prepared-statements.js'
import type { Statement } from '../statements/statement.js'

type DriverQuery = ReturnType<Sql['unsafe']>

// Never the simple protocol, which would run any number of statements.
const PREPARED = { prepare: true, simple: false }
const UNNAMED = { prepare: false, simple: false }

const ignore = () => {}

/** Sends a tenant's statements together with the settings that tie them to its data. No setting outlives them. */
export class IsolationSettings {
  /** Makes the settings in a transaction. Unlike `set_config`, `set local` leaves its isolation level open. */
  readonly settings: readonly string[]
  /** Makes the settings in a batch, where `set local` would draw a warning. */
  readonly #setConfig: string
  readonly #tenantValue: string
  #prepared: PreparedStatements | undefined

  constructor(
    record: TenantRecord,
    private readonly mayPrepare: boolean,
  ) {
    this.#tenantValue = quoteText(record.tenantValue)
    const settings = [`set local ${TENANT_SETTING} = ${this.#tenantValue}`]
    const calls = [setConfig(TENANT_SETTING, this.#tenantValue)]
    if (record.isolation === 'schema') {
      // Unless it is named, the temporary schema comes first.
      const path = `${[record.schemaName ?? '', ...record.sharedSchemas].map(quoteName).join(', ')}, pg_temp`
      settings.push(`set local search_path = ${path}`)
      calls.push(setConfig('search_path', quoteText(path)))
    }
    this.settings = settings
    this.#setConfig = `select ${calls.join(', ')}`
  }

  /** Sends a statement that is in no unit of work, in one round trip. `mayResend` is asked before a second try. */
  sendAlone(connection: Connection, statement: Statement, mayResend: () => boolean): Promise<unknown> {
    if (statement.kind === 'standalone') return this.#sendStandalone(connection, statement)
    if (statement.prepare && this.mayPrepare) return this.#sendPrepared(connection, statement, mayResend)
    return this.#sendBatch(connection, statement)
  }

  /**
   * Sends `commands`, and then the statement if there is one, in one round trip. The statement is always unnamed,
   * because a prepared one that a migration has made stale would abort the transaction.
   */
  sendAfter(connection: Connection, commands: readonly string[], statement?: Statement) {
    const { sql } = connection
    const batch = sql.batch([
      ...commands.map((command) => sql.unsafe(command, [], UNNAMED)),
      ...(statement?.texts.map((text) => toQuery(sql, text, statement, UNNAMED)) ?? []),
    ])
    connection.running = batch
    return batch
  }

  /** The driver never sends a part of a batch again, as it may a statement on its own. */
  #sendBatch(connection: Connection, statement: Statement, preparedText?: string): Promise<RowList<Row[]>> {
    const { sql } = connection
    const query = toQuery(sql, preparedText ?? statement.texts[0] ?? '', statement, preparedText ? PREPARED : UNNAMED)
    const batch = sql.batch([sql.unsafe(this.#setConfig, [], UNNAMED).transform(false), query])
    connection.running = batch
    return batch.then((results) => results[1])
  }

  async #sendPrepared(connection: Connection, statement: Statement, mayResend: () => boolean): Promise<unknown> {
    this.#prepared ??= new PreparedStatements()
    const prepared = this.#prepared
    const [text = ''] = statement.texts
    const preparedText = prepared.textFor(text, statement.params)
    const result = await this.#sendBatch(connection, statement, preparedText).catch((error: unknown) => {
      if (!preparedText || !prepared.discardIfStale(text, error) || !mayResend()) throw error
      return this.#sendBatch(connection, statement)
    })
    prepared.learn(text, result.statement)
    return result
  }

  /** The statement may refuse to share a transaction, or commit halfway, so the setting is the session's while it runs. */
  async #sendStandalone(connection: Connection, statement: Statement): Promise<unknown> {
    const { sql } = connection
    const before = sql.unsafe(`set ${TENANT_SETTING} = ${this.#tenantValue}`, [], UNNAMED).execute()
    const query = toQuery(sql, statement.texts[0] ?? '', statement, UNNAMED).execute()
    const after = sql.unsafe(`reset ${TENANT_SETTING}`, [], UNNAMED).execute()
    connection.running = query
    // The statement's own outcome is what counts, and the database has no other tenant for a leftover setting to reach.
    await Promise.all([before.catch(ignore), query.catch(ignore), after.catch(ignore)])
    return query
  }
}

function setConfig(name: string, quotedValue: string): string {
  return `pg_catalog.set_config('${name}', ${quotedValue}, true)`
}

function toQuery(sql: Sql, text: string, { params, arrays }: Statement, options: typeof UNNAMED): DriverQuery {
  const query = sql.unsafe(text, toParameters(sql, params), options)
  if (arrays) query.values()
  return query
}

/** The statement's result among those of a batch. A script gives a list of results, as it does in the driver. */
export function resultOf(results: readonly unknown[], { texts }: Statement): unknown {
  return texts.length === 1 ? results.at(-1) : results.slice(-texts.length)
}
