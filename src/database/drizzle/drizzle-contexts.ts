import type { TenantRecord } from '../../config/types.js'
import { IS_DRIZZLE_1 } from '../drizzle-internals.js'
import type { Results } from '../drizzle-types.js'
import type { DrizzleOptions, DrizzleSchema, TenantData, TenantDatabase, UnitOfWork } from '../types.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import { checkUnitOptions } from '../unit-of-work/unit-options.js'
import { rethrowAsNodePostgres } from './node-postgres.js'
import * as v0 from './v0/tenant-session.js'
import * as v1 from './v1/tenant-session.js'

type Database = TenantDatabase<DrizzleSchema>

/** What the contexts of all tenants have in common, which is made once. */
export interface SharedParts {
  readonly results: Results
  contextOn(executor: QueryExecutor): Database
}

export function createSharedParts(
  schema: DrizzleSchema | undefined,
  options: DrizzleOptions,
  results: Results = 'postgres',
): SharedParts {
  const create = (IS_DRIZZLE_1 ? v1 : v0).contextFactory(schema, options, results)
  return { results, contextOn: (executor) => create(executor) as Database }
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

  /** Where the main database's statements go, for `tenancy.db`. */
  get executor(): QueryExecutor {
    return this.#main
  }

  get db(): Database {
    this.#db ??= this.#parts.contextOn(this.#main)
    return this.#db
  }

  get databases(): Readonly<Record<string, Database>> {
    this.#databases ??= Object.freeze(
      Object.fromEntries(this.#named.map(([name, executor]) => [name, this.#parts.contextOn(executor)])),
    )
    return this.#databases
  }

  get unitOfWork(): UnitOfWork {
    this.#unitOfWork ??= createUnitOfWork(this.#main, this.#parts.results)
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

/** The `unitOfWork` of the cradle. It checks its arguments, and leaves the rest to the executor. */
function createUnitOfWork(executor: QueryExecutor, results: Results): UnitOfWork {
  return {
    async run(fn, options) {
      requireFunction('run', fn)
      const running = executor.run(() => fn(), checkUnitOptions(options))
      return results === 'postgres' ? running : running.catch(rethrowAsNodePostgres)
    },
    afterCommit(fn) {
      requireFunction('afterCommit', fn)
      executor.afterCommit(fn)
    },
    rollbackOnly: () => executor.rollbackOnly(),
    lock: (key, options) => executor.lock(key, options),
  }
}

/** A promise in its place is work that has already started, outside the unit or before its commit. */
function requireFunction(method: string, fn: unknown): void {
  if (typeof fn !== 'function') throw new TypeError(`unitOfWork.${method}() takes a function.`)
}
