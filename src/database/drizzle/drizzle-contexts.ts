import { createTableRelationsHelpers, DefaultLogger, extractTablesRelationalConfig } from 'drizzle-orm'
import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import type { Sql } from 'postgres'
import type { TenantRecord } from '../../config/types.js'
import type { DrizzleOptions, DrizzleSchema, TenantData, TenantDatabase, UnitOfWork } from '../types.js'
import type { Sender } from '../unit-of-work/query-executor.js'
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

  constructor(parts: SharedParts, sender: Sender) {
    super(parts.dialect, new TenantSession(parts, sender), parts.relations)
    this.#makeClient = () => {
      const transform = sender.transform?.()
      return createClient(transform ? createBuilder(transform) : parts.builder(), sender)
    }
  }

  get $client(): object {
    this.#client ??= this.#makeClient()
    return this.#client
  }
}

/** One tenant container's handles. */
export class Handles implements TenantData {
  readonly #parts: SharedParts
  readonly #main: Sender
  readonly #named: [name: string, sender: Sender][]
  #db: Database | undefined
  #databases: Readonly<Record<string, Database>> | undefined
  #unitOfWork: UnitOfWork | undefined

  constructor(record: TenantRecord, parts: SharedParts, senderTo: (url: string) => Sender) {
    this.#parts = parts
    this.#main = senderTo(record.connectionString)
    this.#named = Object.entries(record.databases).map(([name, url]) => [name, senderTo(url)])
  }

  get db(): Database {
    this.#db ??= new TenantDrizzle(this.#parts, this.#main)
    return this.#db
  }

  get databases(): Readonly<Record<string, Database>> {
    this.#databases ??= Object.freeze(
      Object.fromEntries(this.#named.map(([name, sender]) => [name, new TenantDrizzle(this.#parts, sender)])),
    )
    return this.#databases
  }

  get unitOfWork(): UnitOfWork {
    this.#unitOfWork ??= createUnitOfWork(this.#main)
    return this.#unitOfWork
  }

  async close(): Promise<void> {
    await Promise.all(this.#senders().map((sender) => sender.close()))
  }

  async abort(): Promise<void> {
    await Promise.all(this.#senders().map((sender) => sender.abort()))
  }

  #senders(): Sender[] {
    return [this.#main, ...this.#named.map(([, sender]) => sender)]
  }
}

function createUnitOfWork(sender: Sender): UnitOfWork {
  return {
    async run(fn, options) {
      requireFunction('run', fn)
      return sender.run(() => fn(), checkUnitOptions(options))
    },
    afterCommit(fn) {
      requireFunction('afterCommit', fn)
      sender.afterCommit(fn)
    },
  }
}

/** A promise in its place is work that has already started, outside the unit or before its commit. */
function requireFunction(method: string, fn: unknown): void {
  if (typeof fn !== 'function') throw new TypeError(`unitOfWork.${method}() takes a function.`)
}
