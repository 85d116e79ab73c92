import { orAbsent, orm, postgresJs } from '../../drizzle-internals.js'
import type { QueryExecutor } from '../../unit-of-work/query-executor.js'
import { builderFor, createClient } from '../client.js'
import type { DrizzleOptions, DrizzleSchema } from '../types.js'
import { QuickDialect } from './quick-dialect.js'
import { type DrizzleParts, TenantSession } from './tenant-session.js'

/** Gives the function that makes a context of drizzle 0.45. */
export function contextFactory(schema: DrizzleSchema | undefined, { casing, logger }: DrizzleOptions) {
  const config = schema && orm.extractTablesRelationalConfig(schema, orm.createTableRelationsHelpers)
  const parts: DrizzleParts = {
    dialect: new QuickDialect({ casing }),
    relations: config && { fullSchema: schema, schema: config.tables, tableNamesMap: config.tableNamesMap },
    logger: logger === true ? new orm.DefaultLogger() : logger || undefined,
  }
  return (executor: QueryExecutor): object => new TenantDrizzle(parts, executor)
}

class TenantDrizzle extends orAbsent(postgresJs.PostgresJsDatabase)<DrizzleSchema> {
  readonly #executor: QueryExecutor
  #client: object | undefined

  constructor(parts: DrizzleParts, executor: QueryExecutor) {
    super(parts.dialect, new TenantSession(parts, executor), parts.relations)
    this.#executor = executor
  }

  get $client(): object {
    this.#client ??= createClient(builderFor(this.#executor), this.#executor)
    return this.#client
  }
}
