import * as ormModule from 'drizzle-orm'
import * as pgCoreModule from 'drizzle-orm/pg-core'
import * as postgresJsModule from 'drizzle-orm/postgres-js'
import * as versionModule from 'drizzle-orm/version'

/*
 * The application's drizzle, of whichever version. Importing a name that this version lacks would fail before any of our
 * code runs, and some bundlers refuse even to read such a name from a namespace. So these are plain copies.
 */
export const orm: typeof ormModule = { ...ormModule }
export const pgCore: typeof pgCoreModule = { ...pgCoreModule }
export const postgresJs: typeof postgresJsModule = { ...postgresJsModule }

export const DRIZZLE_VERSION: string = versionModule.npmVersion
export const IS_DRIZZLE_1 = !DRIZZLE_VERSION.startsWith('0.')

/** Lets a class that is written for one version of drizzle be declared under another, where it is never used. */
export function orAbsent<Class>(base: Class): Class {
  return base ?? (Object as Class)
}
