import type * as Orm from 'drizzle-orm'
import type { drizzle } from 'drizzle-orm/postgres-js'
import type { Options, PostgresType } from 'postgres'
import type { TenantRecord } from '../config/types.js'
import type { AdminSessions } from '../postgres/admin-session.js'
import type { Tenant } from '../stores/tenant.js'
import type { DrizzleContext, IsDrizzle1, Results } from './drizzle-types.js'

/** What `db.query` is made from: the schema under drizzle 0.45, and the relations under drizzle 1.0. */
export type DrizzleSchema = Record<string, unknown>

type Queryable<Schema extends DrizzleSchema> = IsDrizzle1 extends true
  ? (string extends keyof Schema ? unknown : Schema) extends infer Relations extends Orm.TablesRelationalConfig
    ? Relations
    : Record<never, never>
  : Schema

/**
 * A drizzle context that is bound to one tenant for good. Give it `typeof schema`, or `typeof relations` under 1.0, and
 * then the option `results` if you set it.
 */
export type TenantDatabase<
  Schema extends DrizzleSchema = Record<string, never>,
  Shapes extends Results = 'postgres',
> = DrizzleContext<Queryable<Schema>, Shapes>

/** The types of the options `schema` and `relations`. The one that shapes `db.query` is inferred. */
export type SchemaOption<Schema> = IsDrizzle1 extends true ? DrizzleSchema : Schema
export type RelationsOption<Schema> = IsDrizzle1 extends true ? Schema : never

export type DrizzleOptions = Omit<NonNullable<Parameters<typeof drizzle.mock>[0]>, 'schema' | 'relations' | 'cache'>

export type DriverOptions = Options<Record<string, PostgresType>>
export type PostgresOptions = DriverOptions | ((tenant: Tenant) => DriverOptions | undefined)

export interface UnitOfWorkOptions {
  propagation?: 'join' | 'nested' | 'new'
  isolationLevel?: 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable'
  readOnly?: boolean
  retries?: number
  timeoutMs?: number
}

export interface LockOptions {
  wait?: boolean
}

export interface UnitOfWork {
  run<T>(fn: () => T | PromiseLike<T>, options?: UnitOfWorkOptions): Promise<T>
  afterCommit(fn: () => unknown): void
  /** Makes the current unit roll back when it ends. `run` still resolves. Outside a unit, it throws. */
  rollbackOnly(): void
  /**
   * Takes an advisory lock on this tenant's `key`, until the current unit ends. It resolves `true`, or with `wait: false`,
   * `false` if another unit has the lock. Outside a unit, it rejects.
   */
  lock(key: string | number | bigint, options?: LockOptions): Promise<boolean>
}

/** One tenant container's handles. Each is made when it is first read, and none connects before its first query. */
export interface TenantData {
  readonly db: TenantDatabase<DrizzleSchema>
  readonly databases: Readonly<Record<string, TenantDatabase<DrizzleSchema>>>
  readonly unitOfWork: UnitOfWork
  /** Refuses new work with `SCOPE_CLOSED`, and resolves once the statements and units under way have ended. */
  close(): Promise<void>
  /** As `close`, but cancels and rolls back what is under way. */
  abort(): Promise<void>
}

export interface ServerStats {
  /** `host:port`. */
  server: string
  open: number
  idle: number
  waiting: number
  /** The cap in force: `pool.maxConnections`, or else 50 plus what the server could spare when it was last asked. */
  maxConnections: number
}

export interface TenantConnectionStats {
  inUse: number
  waiting: number
}

/** A tenancy's way to Postgres: every tenant's connections go through it, and so stay under the cap. */
export interface Databases {
  open(record: TenantRecord, tenant: Tenant): TenantData
  /**
   * Handles for `verify`, which never connect. A query made before `close` stays pending for good, so that one which a
   * constructor starts and nobody awaits can't become an unhandled rejection. A query made after it rejects.
   */
  openInert(record: TenantRecord, tenant: Tenant): TenantData
  /** A drizzle context of the central database. All of them share its transactions, unless they are inert. */
  openCentral(record: TenantRecord, schema: DrizzleSchema | undefined, isInert: boolean): TenantDatabase<DrizzleSchema>
  /** Gives `fn` the connections of one operation, and closes them when it has settled. */
  withSessions<T>(fn: (sessions: AdminSessions) => Promise<T>): Promise<T>
  /** Forgets the outcome of the isolation checks, after a migration: the next statement checks again. */
  recheck(): void
  /** Until `fn` settles, all that any tenant sends goes into transactions that are then rolled back. */
  withRollback<T>(fn: () => T | PromiseLike<T>): Promise<T>
  stats(): ServerStats[]
  /** By tenant id, for the tenants that hold or await a connection. */
  tenantStats(): Map<string, TenantConnectionStats>
  /** Cancels what still runs, and closes every connection. */
  close(): Promise<void>
}
