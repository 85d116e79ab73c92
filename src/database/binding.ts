import type postgres from 'postgres'
import type { Sql } from 'postgres'
import type { TenantRecord } from '../config/types.js'
import { quoteName, quoteText } from '../sql/quoting.js'
import type { Connection } from './pool/connection.js'
import { TENANT_SETTING } from './row-columns.js'
import type { Statement } from './statement.js'

type DriverQuery = ReturnType<Sql['unsafe']>

// Never the simple protocol, which would run any number of statements.
const PREPARED = { prepare: true, simple: false }
const UNPREPARED = { prepare: false, simple: false }

/** How a tenant's statements are tied to its data. Every setting ends with its transaction. */
export class Binding {
  /** Makes the settings in a transaction. Unlike `set_config`, `set local` leaves its isolation level open. */
  readonly settings: readonly string[]
  readonly #tenantId: string
  readonly #searchPath: string | undefined
  /** A prepared statement holds on to the types of the schema where it was first used, so each has its own text. */
  readonly #tag: string

  constructor(
    record: TenantRecord,
    hasTenantColumn: boolean,
    private readonly prepare: boolean,
  ) {
    const schemas = record.isolation === 'schema' ? [record.schemaName ?? '', ...record.sharedSchemas] : undefined
    this.#tenantId = record.id
    // Unless it is named, the temporary schema comes first.
    this.#searchPath = schemas && `${schemas.map(quoteName).join(', ')}, pg_temp`
    this.#tag = schemas ? `\n-- ${JSON.stringify(schemas)}` : ''
    const setsTenant = hasTenantColumn || record.isolation !== 'database'
    this.settings = [
      ...(setsTenant ? [`set local ${TENANT_SETTING} = ${quoteText(record.id)}`] : []),
      ...(schemas ? [`set local search_path = ${this.#searchPath}`] : []),
    ]
  }

  /** Whether a statement outside a unit shares a batch with the settings. */
  batches(statement: Statement): boolean {
    return this.settings.length > 0 && statement.kind !== 'maintenance'
  }

  prepares(statement: Statement): boolean {
    return this.prepare && statement.kind === 'query'
  }

  /** Sends a statement that is in no unit, in one round trip. `resultOf` picks its rows from the answer to a batch. */
  sendAlone(connection: Connection, statement: Statement, prepared: boolean): Promise<unknown> {
    const { sql } = connection
    const query = this.#query(sql, statement.texts[0] ?? '', statement, prepared)
    connection.running = this.batches(statement) ? sql.batch([this.#setConfig(sql, prepared), query]) : query
    return connection.running
  }

  /** Sends `commands`, and then the statement if there is one, in one round trip. */
  sendAfter(connection: Connection, commands: readonly string[], statement?: Statement, prepared = false) {
    const { sql } = connection
    const batch = sql.batch([
      ...commands.map((command) => sql.unsafe(command, [], UNPREPARED)),
      ...(statement?.texts.map((text) => this.#query(sql, text, statement, prepared)) ?? []),
    ])
    connection.running = batch
    return batch
  }

  #query(sql: Sql, text: string, { params, arrays }: Statement, prepared: boolean): DriverQuery {
    const values = params as postgres.ParameterOrJSON<never>[]
    const query = prepared ? sql.unsafe(text + this.#tag, values, PREPARED) : sql.unsafe(text, values, UNPREPARED)
    if (arrays) query.values()
    return query
  }

  #setConfig(sql: Sql, prepared: boolean): DriverQuery {
    const id = this.#tenantId
    const path = this.#searchPath
    // The driver spends a round trip on learning the types of an unprepared statement's parameters.
    if (!prepared) return sql.unsafe(setConfig(quoteText(id), path && quoteText(path)), [], UNPREPARED)
    return path ? sql.unsafe(SET_BOTH, [id, path], PREPARED) : sql.unsafe(SET_TENANT, [id], PREPARED)
  }
}

function setConfig(id: string, path?: string): string {
  const setPath = path ? `, pg_catalog.set_config('search_path', ${path}, true)` : ''
  return `select pg_catalog.set_config('${TENANT_SETTING}', ${id}, true)${setPath}`
}

const SET_TENANT = setConfig('$1')
const SET_BOTH = setConfig('$1', '$2')

/** The statement's result among those of a batch. A script gives a list of results, as it does in the driver. */
export function resultOf(results: unknown, { texts }: Statement): unknown {
  if (!Array.isArray(results)) return results
  return texts.length === 1 ? results.at(-1) : results.slice(-texts.length)
}
