import type { AnyRelations } from 'drizzle-orm-1'
import type { DrizzlePgConfig, PgDialect } from 'drizzle-orm-1/pg-core'
import type { Sql } from 'postgres'
import { orAbsent, orm } from '../../drizzle-internals.js'
import { isRelationsEntry } from '../../drizzle-schema.js'
import type { QueryExecutor } from '../../unit-of-work/query-executor.js'
import { builderFor, createBuilder, createClient } from '../client.js'
import type { DrizzleOptions, DrizzleSchema } from '../types.js'
import { postgresJs } from './installed.js'
import { type DrizzleParts, TenantSession } from './tenant-session.js'

/** Gives the function that makes a context of drizzle 1.0. */
export function contextFactory(schema: DrizzleSchema | undefined, options: DrizzleOptions) {
  const { logger, paramsInErrors, jit, codecs } = options as DrizzlePgConfig<AnyRelations>
  const relations = Object.entries(schema ?? {}).filter(([, value]) => isRelationsEntry(value))
  // drizzle sets the dialect up itself, so that it has the codecs that suit the driver.
  const plain = postgresJs.drizzle({ client: createBuilder(), jit, codecs })
  const parts: DrizzleParts = {
    dialect: Reflect.get<object, string>(plain, 'dialect') as PgDialect,
    relations: Object.fromEntries(relations) as AnyRelations,
    logger: logger === true ? new orm.DefaultLogger() : logger || new orm.NoopLogger(),
    paramsInErrors,
  }
  return (executor: QueryExecutor): object => new TenantDrizzle(parts, executor)
}

class TenantDrizzle extends orAbsent(postgresJs.PostgresJsDatabase)<AnyRelations> {
  readonly #makeClient: () => object
  #client: object | undefined

  constructor(parts: DrizzleParts, executor: QueryExecutor) {
    let made: Sql | undefined
    const builder = () => (made ??= builderFor(executor))
    super(parts.dialect, new TenantSession(parts, executor, builder), parts.relations)
    this.#makeClient = () => createClient(builder(), executor)
  }

  get $client(): object {
    this.#client ??= this.#makeClient()
    return this.#client
  }
}
