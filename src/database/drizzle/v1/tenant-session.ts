import type { AnyRelations, Logger, Query } from 'drizzle-orm-1'
import type {
  DrizzlePgConfig,
  PgAsyncPreparedQuery,
  PgAsyncTransaction,
  PgDialect,
  PgTransactionConfig,
  PreparedQueryConfig,
} from 'drizzle-orm-1/pg-core'
import type { PostgresJsQueryResultHKT } from 'drizzle-orm-1/postgres-js'
import type { Sql } from 'postgres'
import { isOwnError } from '../../../errors.js'
import { createBuilder } from '../../driver-internals.js'
import { dialectOf, orAbsent, orm, pgCore1 as pgCore, postgresJs1 as postgresJs } from '../../drizzle-internals.js'
import { isRelationsEntry } from '../../drizzle-schema.js'
import type { Results } from '../../drizzle-types.js'
import type { DrizzleOptions, DrizzleSchema } from '../../types.js'
import type { QueryExecutor } from '../../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../../unit-of-work/transaction-frame.js'
import { builderFor, createClient } from '../client.js'
import { rowsOf, sendAsNodePostgres } from '../node-postgres.js'
import { runTransaction } from '../run-transaction.js'

type Tx = PgAsyncTransaction<PostgresJsQueryResultHKT, AnyRelations>
type RawRows = Parameters<typeof postgresJs.decodePostgresJsRawRows>[1]

/** The parts of a drizzle context that hold nothing of a tenant, and so are made once for all. */
export interface DrizzleParts {
  readonly dialect: PgDialect
  readonly relations: AnyRelations
  readonly logger: Logger
  readonly paramsInErrors: boolean | undefined
  readonly results: Results
}

/** Stands in for drizzle's postgres-js session. It holds no driver, so nothing that is reached through it escapes. */
export class TenantSession extends orAbsent(pgCore.PgAsyncSession)<PostgresJsQueryResultHKT, AnyRelations> {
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

  /** `name` is `false` unless the application called `.prepare()`. */
  prepareQuery<T extends PreparedQueryConfig>(
    query: Query,
    mode: 'arrays' | 'objects' | 'raw' | 'call',
    name: string | boolean,
    mapRows?: (rows: unknown[]) => unknown,
  ): PgAsyncPreparedQuery<T> {
    // The columns' codecs expect dates, intervals and numerics as the server wrote them, and not as the driver reads them.
    const arrays = mapRows && mode !== 'call' ? 'raw' : mode === 'arrays'
    const send = (params: unknown[] = []) => {
      const sent = this.#executor.send(query.sql, params, arrays, this.#bound, name !== false)
      if (arrays !== 'raw') return mode === 'raw' ? sent : sent.then((rows) => Object.values(rows as object))
      const form = mode === 'objects' ? mode : 'arrays'
      return sent.then((rows) => postgresJs.decodePostgresJsRawRows(builderFor(this.#executor), rows as RawRows, form))
    }
    const sendForNodePostgres = async (params: unknown[] = []) => {
      const form = { arrays: mode === 'arrays', isForDrizzle: arrays === 'raw' }
      const result = await sendAsNodePostgres(this.#executor, query.sql, params, form, this.#bound, name !== false)
      return mode === 'raw' ? result : rowsOf(result)
    }
    const { results, logger, paramsInErrors } = this.#parts
    const sendAs = results === 'postgres' ? send : sendForNodePostgres
    return new TenantQuery<T>(sendAs, query, mapRows, mode, logger, paramsInErrors)
  }

  async transaction<T>(fn: (tx: Tx) => Promise<T>, config: PgTransactionConfig = {}): Promise<T> {
    const { dialect, relations, results } = this.#parts
    return runTransaction(this.#executor, this.#bound, config, results, async (frame) => {
      const session = new TenantSession(this.#parts, this.#executor, frame)
      const tx = new TenantTransaction(dialect, session, relations, 0, false)
      if (config.snapshot !== undefined) await tx.setTransaction(config)
      return fn(tx)
    })
  }
}

class TenantTransaction extends orAbsent(pgCore.PgAsyncTransaction)<PostgresJsQueryResultHKT, AnyRelations> {
  get $client(): object {
    return (this._.session as TenantSession).client
  }

  transaction<T>(fn: (tx: Tx) => Promise<T>): Promise<T> {
    return (this._.session as TenantSession).transaction(fn)
  }
}

class TenantQuery<T extends PreparedQueryConfig> extends orAbsent(pgCore.PgAsyncPreparedQuery)<T> {
  override execute(placeholders?: Record<string, unknown>): Promise<T['execute']> {
    return super.execute(placeholders).catch(rethrowUnwrapped)
  }
}

/** drizzle wraps every failure in an error of its own, which would hide the status and the code of ours. */
function rethrowUnwrapped(error: unknown): never {
  throw error instanceof orm.DrizzleQueryError && isOwnError(error.cause) ? error.cause : error
}

/** drizzle's codecs for the driver, changed for the types that node-postgres reads in another way. */
function nodePostgresCodecs(client: Sql) {
  const { parseLineABC, parseLineTuple, parsePgArrayAndNormalize, parsePgArrayOfStrings, arrayCompatNormalize } = pgCore
  const codecs = postgresJs.postgresJsCodecs(client)
  const toTuple = ({ x, y }: { x: number; y: number }) => [x, y]
  const changes = {
    point: { normalize: undefined, normalizeArray: undefined },
    'point:tuple': { normalize: toTuple, normalizeArray: arrayCompatNormalize(toTuple) },
    line: { normalizeArray: parsePgArrayAndNormalize(parseLineABC) },
    'line:tuple': { normalizeArray: parsePgArrayAndNormalize(parseLineTuple) },
    bit: { normalizeArray: parsePgArrayOfStrings },
    macaddr8: { normalizeArray: parsePgArrayOfStrings },
  }
  const changed = Object.entries(changes).map(([type, change]) => [type, { ...Reflect.get(codecs, type), ...change }])
  return { ...codecs, ...Object.fromEntries(changed) }
}

/** Gives the function that makes a context of drizzle 1.0. */
export function contextFactory(schema: DrizzleSchema | undefined, options: DrizzleOptions, results: Results) {
  const { logger, paramsInErrors, jit, codecs } = options as DrizzlePgConfig<AnyRelations>
  const relations = Object.entries(schema ?? {}).filter(([, value]) => isRelationsEntry(value))
  // drizzle sets the dialect up itself, so that it has the codecs that suit the driver.
  const client = createBuilder()
  const plain = postgresJs.drizzle({
    client,
    jit,
    codecs: codecs ?? (results === 'postgres' ? undefined : nodePostgresCodecs(client)),
  })
  const parts: DrizzleParts = {
    dialect: dialectOf(plain),
    relations: Object.fromEntries(relations) as AnyRelations,
    logger: logger === true ? new orm.DefaultLogger() : logger || new orm.NoopLogger(),
    paramsInErrors,
    results,
  }
  return (executor: QueryExecutor): object => new TenantDrizzle(parts, executor)
}

class TenantDrizzle extends orAbsent(postgresJs.PostgresJsDatabase)<AnyRelations> {
  constructor(parts: DrizzleParts, executor: QueryExecutor) {
    super(parts.dialect, new TenantSession(parts, executor), parts.relations)
  }

  get $client(): object {
    return (this._.session as TenantSession).client
  }
}
