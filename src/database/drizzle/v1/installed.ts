// `drizzle-orm-1` is this project's name for drizzle 1.0. Only its types are used, and none of them is published.
import type * as PgCore from 'drizzle-orm-1/pg-core'
import type * as PostgresJs from 'drizzle-orm-1/postgres-js'
import * as installed from '../../drizzle-internals.js'

export const pgCore = installed.pgCore as unknown as typeof PgCore
export const postgresJs = installed.postgresJs as unknown as typeof PostgresJs
