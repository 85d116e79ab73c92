import type { InferCradleFromResolvers, Resolver } from 'awilix'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { DrizzleSchema, TenantDatabase, UnitOfWork } from '../database/types.js'
import type { Tenant } from '../tenants/tenant.js'
import type { Tenancy } from './create-tenancy.js'

export type Services = Record<string, Resolver<unknown>>
export type NoSchema = Record<string, never>

export interface BuiltIns<Schema extends DrizzleSchema = NoSchema> {
  tenancy: Tenancy
  tenant: Tenant
  connectionString: string
  db: TenantDatabase<Schema>
  databases: Readonly<Record<string, TenantDatabase<Schema>>>
  unitOfWork: UnitOfWork
  request: FastifyRequest
  reply: FastifyReply
}

/** The cradle that `services` and `schema` give, with the built-in names. */
export type InferCradle<S extends Services, Schema extends DrizzleSchema = NoSchema> = InferCradleFromResolvers<S> &
  BuiltIns<Schema>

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
