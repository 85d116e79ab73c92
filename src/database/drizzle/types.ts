import type * as Orm from 'drizzle-orm'
import type { drizzle, PostgresJsDatabase } from 'drizzle-orm/postgres-js'

// These types are published as written, so they take their meaning from the application's version of drizzle.
type IsDrizzle1 = 'defineRelations' extends keyof typeof Orm ? true : false

/** What `db.query` is made from: the schema under drizzle 0.45, and the relations under drizzle 1.0. */
export type DrizzleSchema = Record<string, unknown>

type Queryable<Schema extends DrizzleSchema> = IsDrizzle1 extends true
  ? (string extends keyof Schema ? unknown : Schema) extends infer Relations extends Orm.TablesRelationalConfig
    ? Relations
    : Record<never, never>
  : Schema

/** A drizzle context that is bound to one tenant for good. Give it `typeof schema`, or `typeof relations` under 1.0. */
export type TenantDatabase<Schema extends DrizzleSchema = Record<string, never>> = PostgresJsDatabase<Queryable<Schema>>

/** The types of the options `schema` and `relations`. The one that shapes `db.query` is inferred. */
export type SchemaOption<Schema> = IsDrizzle1 extends true ? DrizzleSchema : Schema
export type RelationsOption<Schema> = IsDrizzle1 extends true ? Schema : never

export type DrizzleOptions = Omit<NonNullable<Parameters<typeof drizzle.mock>[0]>, 'schema' | 'relations' | 'cache'>
