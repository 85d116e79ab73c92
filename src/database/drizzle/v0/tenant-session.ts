import type { Logger, Query, RelationalSchemaConfig, SQL, TablesRelationalConfig } from 'drizzle-orm'
import type {
  PgDialect,
  PgPreparedQuery,
  PgTransaction,
  PgTransactionConfig,
  PreparedQueryConfig,
  SelectedFieldsOrdered,
} from 'drizzle-orm/pg-core'
import type { PostgresJsQueryResultHKT } from 'drizzle-orm/postgres-js'
import { isOwnError } from '../../../errors.js'
import { joinsOf, mapResultRow, orAbsent, orm, pgCore, postgresJs } from '../../drizzle-internals.js'
import type { Results } from '../../drizzle-types.js'
import type { DrizzleOptions, DrizzleSchema } from '../../types.js'
import type { QueryExecutor } from '../../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../../unit-of-work/transaction-frame.js'
import { createClient } from '../client.js'
import { rowsOf, sendAsNodePostgres } from '../node-postgres.js'
import { runTransaction } from '../run-transaction.js'
import { QuickDialect } from './quick-dialect.js'

type RowMapper = (rows: unknown[][]) => unknown
type Tx = PgTransaction<PostgresJsQueryResultHKT, DrizzleSchema, TablesRelationalConfig>

const { DrizzleQueryError, fillPlaceholders } = orm

/** The parts of a drizzle context that hold nothing of a tenant, and so are made once for all. */
export interface DrizzleParts {
  readonly dialect: PgDialect
  readonly relations: RelationalSchemaConfig<TablesRelationalConfig> | undefined
  readonly logger: Logger | undefined
  readonly results: Results
}

/** Stands in for drizzle's postgres-js session. It holds no driver, so nothing that is reached through it escapes. */
export class TenantSession extends orAbsent(pgCore.PgSession)<
  PostgresJsQueryResultHKT,
  DrizzleSchema,
  TablesRelationalConfig
> {
  readonly #parts: DrizzleParts
  readonly #executor: QueryExecutor
  readonly #bound: TransactionFrame | undefined
  #client: object | undefined

  constructor(parts: DrizzleParts, executor: QueryExecutor, bound?: TransactionFrame) {
    super(parts.dialect)
    this.#parts = parts
    this.#executor = executor
    this.#bound = bound
  }

  get client(): object {
    this.#client ??= createClient(this.#executor, this.#parts.results, this.#bound)
    return this.#client
  }

  prepareQuery<T extends PreparedQueryConfig>(
    query: Query,
    fields: SelectedFieldsOrdered | undefined,
    name: string | undefined,
    _isResponseInArrayMode: boolean,
    mapRows?: RowMapper,
  ): PgPreparedQuery<T> {
    return new TenantQuery<T>(this, query, name !== undefined, fields, mapRows)
  }

  async transaction<T>(fn: (tx: Tx) => Promise<T>, config: PgTransactionConfig = {}): Promise<T> {
    const txFor = (frame: TransactionFrame) =>
      new TenantTransaction(this.dialect, new TenantSession(this.#parts, this.#executor, frame), this.#parts.relations)
    return runTransaction(this.#executor, this.#bound, config, this.#parts.results, (frame) => fn(txFor(frame)))
  }

  override async count(sql: SQL): Promise<number> {
    const [row] = await this.all<{ count: unknown }>(sql)
    return Number(row?.count)
  }

  /** With no `mapRows`, it gives the driver's result. */
  send<T>(text: string, params: unknown[], mapRows: RowMapper | undefined, prepare: boolean): Promise<T> {
    this.#parts.logger?.logQuery(text, params)
    const arrays = mapRows !== undefined
    const sent =
      this.#parts.results === 'postgres'
        ? this.#executor.send(text, params, arrays, this.#bound, prepare)
        : sendAsNodePostgres(this.#executor, text, params, { arrays, isForDrizzle: true }, this.#bound, prepare).then(
            (result) => (arrays ? rowsOf(result) : result),
          )
    return sent.then(
      (rows) => (mapRows ? mapRows(rows as unknown[][]) : rows) as T,
      (error: Error) => {
        throw isOwnError(error) ? error : new DrizzleQueryError(text, params, error)
      },
    )
  }
}

class TenantTransaction extends orAbsent(pgCore.PgTransaction)<
  PostgresJsQueryResultHKT,
  DrizzleSchema,
  TablesRelationalConfig
> {
  get $client(): object {
    return (this._.session as TenantSession).client
  }

  transaction<T>(fn: (tx: Tx) => Promise<T>): Promise<T> {
    return this._.session.transaction(fn)
  }
}

class TenantQuery<T extends PreparedQueryConfig> extends orAbsent(pgCore.PgPreparedQuery)<T> {
  readonly #session: TenantSession
  readonly #prepare: boolean
  readonly #mapRows: RowMapper | undefined

  constructor(
    session: TenantSession,
    query: Query,
    prepare: boolean,
    fields: SelectedFieldsOrdered | undefined,
    mapRows?: RowMapper,
  ) {
    super(query, undefined, undefined)
    this.#session = session
    this.#prepare = prepare
    this.#mapRows = mapRows ?? (fields && ((rows) => rows.map((row) => mapResultRow(fields, row, joinsOf(this)))))
  }

  execute(placeholders?: Record<string, unknown>): Promise<T['execute']> {
    return this.#send(placeholders, this.#mapRows)
  }

  all(placeholders?: Record<string, unknown>): Promise<T['all']> {
    const sent = this.#send<unknown[] | { rows: unknown[] }>(placeholders, undefined)
    return sent.then((result) => (Array.isArray(result) ? result : result.rows))
  }

  #send<Result>(placeholders: Record<string, unknown> = {}, mapRows: RowMapper | undefined): Promise<Result> {
    try {
      return this.#session.send(
        this.query.sql,
        fillPlaceholders(this.query.params, placeholders),
        mapRows,
        this.#prepare,
      )
    } catch (error) {
      return Promise.reject(error)
    }
  }
}

/** Gives the function that makes a context of drizzle 0.45. */
export function contextFactory(
  schema: DrizzleSchema | undefined,
  { casing, logger }: DrizzleOptions,
  results: Results,
) {
  const config = schema && orm.extractTablesRelationalConfig(schema, orm.createTableRelationsHelpers)
  const parts: DrizzleParts = {
    dialect: new QuickDialect({ casing }),
    relations: config && { fullSchema: schema, schema: config.tables, tableNamesMap: config.tableNamesMap },
    logger: logger === true ? new orm.DefaultLogger() : logger || undefined,
    results,
  }
  return (executor: QueryExecutor): object => new TenantDrizzle(parts, executor)
}

class TenantDrizzle extends orAbsent(postgresJs.PostgresJsDatabase)<DrizzleSchema> {
  constructor(parts: DrizzleParts, executor: QueryExecutor) {
    super(parts.dialect, new TenantSession(parts, executor), parts.relations)
  }

  get $client(): object {
    return (this._.session as TenantSession).client
  }
}
