import { createTableRelationsHelpers, DefaultLogger, extractTablesRelationalConfig } from 'drizzle-orm'
import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { Sql } from 'postgres'
import type { TenantRecord } from '../../config/types.js'
import type { DrizzleOptions, DrizzleSchema, TenantData, TenantDatabase, UnitOfWork } from '../types.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import { checkUnitOptions } from '../unit-of-work/unit-options.js'
import { createBuilder, createClient } from './client.js'
import { QuickDialect } from './quick-dialect.js'
import { type DrizzleParts, TenantSession } from './tenant-session.js'

type Database = TenantDatabase<DrizzleSchema>

export interface SharedParts extends DrizzleParts {
  builder(): Sql
}

export function createSharedParts(schema: DrizzleSchema | undefined, { casing, logger }: DrizzleOptions): SharedParts {
  const config = schema && extractTablesRelationalConfig(schema, createTableRelationsHelpers)
  let builder: Sql | undefined
  return {
    dialect: new QuickDialect({ casing }),
    relations: config && { fullSchema: schema, schema: config.tables, tableNamesMap: config.tableNamesMap },
    logger: logger === true ? new DefaultLogger() : logger || undefined,
    builder: () => (builder ??= createBuilder()),
  }
}

class TenantDrizzle extends PostgresJsDatabase<DrizzleSchema> {
  readonly #makeClient: () => object
  #client: object | undefined

  constructor(parts: SharedParts, executor: QueryExecutor) {
    super(parts.dialect, new TenantSession(parts, executor), parts.relations)
    this.#makeClient = () => {
      const transform = executor.transform?.()
      return createClient(transform ? createBuilder(transform) : parts.builder(), executor)
    }
  }

  get $client(): object {
    this.#client ??= this.#makeClient()
    return this.#client
  }
}

/** One tenant container's handles. */
export class DrizzleContexts implements TenantData {
  readonly #parts: SharedParts
  readonly #main: QueryExecutor
  readonly #named: [name: string, executor: QueryExecutor][]
  #db: Database | undefined
  #databases: Readonly<Record<string, Database>> | undefined
  #unitOfWork: UnitOfWork | undefined

  constructor(record: TenantRecord, parts: SharedParts, executorFor: (url: string) => QueryExecutor) {
    this.#parts = parts
    this.#main = executorFor(record.connectionString)
    this.#named = Object.entries(record.databases).map(([name, url]) => [name, executorFor(url)])
  }

  get db(): Database {
    this.#db ??= new TenantDrizzle(this.#parts, this.#main)
    return this.#db
  }

  get databases(): Readonly<Record<string, Database>> {
    this.#databases ??= Object.freeze(
      Object.fromEntries(this.#named.map(([name, executor]) => [name, new TenantDrizzle(this.#parts, executor)])),
    )
    return this.#databases
  }

  get unitOfWork(): UnitOfWork {
    this.#unitOfWork ??= createUnitOfWork(this.#main)
    return this.#unitOfWork
  }

  async close(): Promise<void> {
    await Promise.all(this.#executors().map((executor) => executor.close()))
  }

  async abort(): Promise<void> {
    await Promise.all(this.#executors().map((executor) => executor.abort()))
  }

  #executors(): QueryExecutor[] {
    return [this.#main, ...this.#named.map(([, executor]) => executor)]
  }
}

function createUnitOfWork(executor: QueryExecutor): UnitOfWork {
  return {
    async run(fn, options) {
      requireFunction('run', fn)
      return executor.run(() => fn(), checkUnitOptions(options))
    },
    afterCommit(fn) {
      requireFunction('afterCommit', fn)
      executor.afterCommit(fn)
    },
  }
}

/** A promise in its place is work that has already started, outside the unit or before its commit. */
function requireFunction(method: string, fn: unknown): void {
  if (typeof fn !== 'function') throw new TypeError(`unitOfWork.${method}() takes a function.`)
}
