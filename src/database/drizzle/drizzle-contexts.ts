import type { TenantRecord } from '../../config/types.js'
import { IS_DRIZZLE_1 } from '../drizzle-internals.js'
import type { DrizzleOptions, DrizzleSchema, TenantData, TenantDatabase, UnitOfWork } from '../types.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import { checkUnitOptions } from '../unit-of-work/unit-options.js'
import * as v0 from './v0/tenant-session.js'
import * as v1 from './v1/tenant-session.js'

type Database = TenantDatabase<DrizzleSchema>

/** What the contexts of all tenants have in common, which is made once. */
export interface SharedParts {
  contextOn(executor: QueryExecutor): Database
}

export function createSharedParts(schema: DrizzleSchema | undefined, options: DrizzleOptions): SharedParts {
  const create = (IS_DRIZZLE_1 ? v1 : v0).contextFactory(schema, options)
  return { contextOn: (executor) => create(executor) as Database }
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

/** The `unitOfWork` of the cradle. It checks its arguments, and leaves the rest to the executor. */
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
    rollbackOnly: () => executor.rollbackOnly(),
  }
}

/** A promise in its place is work that has already started, outside the unit or before its commit. */
function requireFunction(method: string, fn: unknown): void {
  if (typeof fn !== 'function') throw new TypeError(`unitOfWork.${method}() takes a function.`)
}
