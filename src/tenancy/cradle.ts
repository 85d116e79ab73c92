import type { AwilixContainer, Resolver } from 'awilix'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { CradleOf } from '../containers/awilix-internals.js'
import type { PassOptions, TenantOutcome } from '../containers/scopes/jobs.js'
import type { VerifyReport } from '../containers/verify/report.js'
import type { Results } from '../database/drizzle-types.js'
import type { PgSettings } from '../database/isolation/pg-settings.js'
import type {
  DrizzleSchema,
  ServerStats,
  TenantConnectionStats,
  TenantDatabase,
  UnitOfWork,
} from '../database/types.js'
import type { MigrateOptions, MigrationReport } from '../operations/migration-types.js'
import type { Tenants } from '../operations/types.js'
import type { Tenant } from '../stores/tenant.js'

export type Services = Record<string, Resolver<unknown>>
export type Awaitable<T> = T | PromiseLike<T>

export type NoSchema = Record<string, never>

export interface BuiltIns<Schema extends DrizzleSchema = NoSchema, Shapes extends Results = 'postgres'> {
  tenancy: Tenancy
  tenant: Tenant
  connectionString: string
  db: TenantDatabase<Schema, Shapes>
  databases: Readonly<Record<string, TenantDatabase<Schema, Shapes>>>
  unitOfWork: UnitOfWork
  request: FastifyRequest
  reply: FastifyReply
}

/** The cradle that `services` and `schema` give, with the built-in names. `Shapes` is the option `results`. */
export type InferCradle<
  S extends Services,
  Schema extends DrizzleSchema = NoSchema,
  Shapes extends Results = 'postgres',
> = CradleOf<S> & BuiltIns<Schema, Shapes>

/**
 * Augment this to type `request.diScope` and `app.tenancy`.
 *
 * @example
 * declare module 'fastify-tenantry' {
 *   interface Cradle extends InferCradle<typeof services, typeof schema> {}
 * }
 */
// biome-ignore lint/suspicious/noEmptyInterface: applications merge their names into it
export interface Cradle {}

export type AppCradle = Cradle & Omit<BuiltIns, keyof Cradle>

/** What `configureTenant` returns: a name from `services` keeps its type, and any other name may be added. */
export type Overrides<Registered> = { [Name in keyof Registered]?: Resolver<Registered[Name]> } & {
  [Name in keyof BuiltIns]?: never
} & Record<string, Resolver<unknown> | undefined>

export interface RunOptions {
  /** Also works for a tenant that is suspended or in maintenance. Its requests are still refused. */
  anyStatus?: boolean
  /** Postgres settings for each statement of the job, such as `{ 'app.user_id': 42 }`. A job inherits none. */
  pgSettings?: PgSettings
}

export interface ForEachOptions extends RunOptions, PassOptions {}

/** It is declared here because it is one of the built-in names, and its scopes have the cradle. */
export interface Tenancy<C extends object = AppCradle> {
  /**
   * One drizzle context for whichever tenant is current, for an application that imports its `db` from a module. It
   * works until a minute after its request or job has ended. In new code, take `db` from the cradle.
   *
   * @example
   * export const db = tenancy.db
   */
  readonly db: C extends { db: infer Db } ? Db : TenantDatabase<DrizzleSchema>
  /** Reads the tenants and checks the wiring. The plugin calls it, and so does the first `run` or `forEach`. */
  start(): Promise<void>
  /** Waits for requests and jobs until `drainTimeoutMs`, ends what is left, and disposes everything. */
  close(): Promise<void>
  /** Calls `fn` in a fresh scope of the tenant, and disposes that scope. */
  run<T>(id: string, fn: (scope: AwilixContainer<C>) => Awaitable<T>, options?: RunOptions): Promise<T>
  /** `run` for each active tenant, or with `anyStatus` for every tenant. One failure stops no other. */
  forEach<T>(fn: (scope: AwilixContainer<C>) => Awaitable<T>, options?: ForEachOptions): Promise<TenantOutcome<T>[]>
  /** The tenant and scope of the request or job that the caller is part of. */
  current(): { tenant: Tenant; scope: AwilixContainer<C> } | undefined
  /** Resolves `name` from the current scope, at the moment of the call. */
  resolve<Name extends keyof C>(name: Name): C[Name]
  /** Builds every registration in a throwaway container, and reports what is wrong. */
  verify(options?: { tenants?: 'first' | 'all' }): Promise<VerifyReport>
  /** Reads the store again. If that fails it rejects, and the last good state stays. */
  reload(): Promise<void>
  /** Drops the tenant's container, so that its next use builds a new one. */
  evict(id: string): Promise<void>
  migrate(options?: MigrateOptions): Promise<MigrationReport>
  stats(options?: { perTenant?: boolean }): TenancyStats
  readonly tenants: Tenants<AwilixContainer<C>>
}

export interface TenancyStats {
  /** Tenant containers in the cache. */
  cachedTenants: number
  /** Containers that have left the cache, and wait for their last lease or their disposers. */
  retiredTenants: number
  leases: number
  /** Requests and jobs under way, with or without a tenant. */
  inFlight: number
  servers: ServerStats[]
  /** With `{ perTenant: true }`: each tenant that has a container or a connection. */
  tenants?: { id: string; leases: number; connections: TenantConnectionStats }[]
}
