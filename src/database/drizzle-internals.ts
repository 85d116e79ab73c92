/*
 * What we use of drizzle beyond its documented interface.
 *
 * - Its session, transaction, prepared query and database are base classes of ours, in `drizzle/v0/` and `drizzle/v1/`.
 * - Under 0.45: `mapResultRow`, the `joinsNotNullableMap` that a select leaves on its prepared query, and for
 *   `QuickDialect` the kinds of SQL chunk, a dialect's `casing` and a fragment's `shouldInlineParams`.
 * - Under 1.0: a database's `dialect`, and `decodePostgresJsRawRows`. Its internals still change from one release to the
 *   next, so only the releases that were tested are accepted.
 */

import { isDeepStrictEqual } from 'node:util'
import * as ormModule from 'drizzle-orm'
import * as pgCoreModule from 'drizzle-orm/pg-core'
import * as postgresJsModule from 'drizzle-orm/postgres-js'
import * as versionModule from 'drizzle-orm/version'
// `drizzle-orm-1` is this project's name for drizzle 1.0. Only its types are used, and none of them is published.
import type * as PgCore1 from 'drizzle-orm-1/pg-core'
import type * as PostgresJs1 from 'drizzle-orm-1/postgres-js'

/*
 * The application's drizzle, of whichever version. Importing a name that this version lacks would fail before any of our
 * code runs, and some bundlers refuse even to read such a name from a namespace. So these are plain copies.
 */
export const orm: typeof ormModule = { ...ormModule }
export const pgCore: typeof pgCoreModule = { ...pgCoreModule }
export const postgresJs: typeof postgresJsModule = { ...postgresJsModule }
export const pgCore1 = pgCore as unknown as typeof PgCore1
export const postgresJs1 = postgresJs as unknown as typeof PostgresJs1

export const DRIZZLE_VERSION: string = versionModule.npmVersion
export const IS_DRIZZLE_1 = !DRIZZLE_VERSION.startsWith('0.')

/** Lets a class that is written for one version of drizzle be declared under another, where it is never used. */
export function orAbsent<Class>(base: Class): Class {
  return base ?? (Object as Class)
}

type NullableJoins = Record<string, boolean> | undefined
type RowMapper = (fields: pgCoreModule.SelectedFieldsOrdered, row: unknown[], joins: NullableJoins) => unknown

/** Every driver of drizzle's maps its rows with this, but the declarations leave it out. */
export const mapResultRow: RowMapper = privateOf(orm, 'mapResultRow')
/** Which tables of a select's joins always give a row. */
export const joinsOf = (query: object): NullableJoins => privateOf(query, 'joinsNotNullableMap')
export const casingOf = (dialect: object): ormModule.BuildQueryConfig['casing'] => privateOf(dialect, 'casing')
export const dialectOf = (db: object): PgCore1.PgDialect => privateOf(db, 'dialect')
export const bindsParameters = (sql: ormModule.SQL) => privateOf(sql, 'shouldInlineParams') === false

function privateOf<T>(object: object, name: string): T {
  return (object as Record<string, T>)[name] as T
}

const CLASSES_AND_FUNCTIONS = IS_DRIZZLE_1
  ? ['PgAsyncSession', 'PgAsyncTransaction', 'PgAsyncPreparedQuery', 'decodePostgresJsRawRows']
  : [
      'PgSession',
      'PgTransaction',
      'PgPreparedQuery',
      'mapResultRow',
      'fillPlaceholders',
      'StringChunk',
      'Name',
      'Param',
    ]

/** Each part that can be checked, and whether it is as we expect. `OurDialect` must write the same SQL as drizzle's. */
export function drizzleChecks(OurDialect: typeof pgCore.PgDialect): Record<string, () => boolean> {
  const exported = { ...orm, ...pgCore, ...postgresJs }
  const names = [...CLASSES_AND_FUNCTIONS, 'PostgresJsDatabase', 'DrizzleQueryError']
  const checks = Object.fromEntries(names.map((name) => [name, () => typeof privateOf(exported, name) === 'function']))
  if (IS_DRIZZLE_1) return checks

  const sample = () => {
    const [one, other] = [
      pgCore.pgTable('one', { someId: pgCore.uuid() }),
      pgCore.pgTable('other', { id: pgCore.uuid() }),
    ]
    const select = postgresJs.drizzle.mock().select().from(one).leftJoin(other, orm.eq(one.someId, other.id))
    return select.where(orm.inArray(one.someId, ['a', 'b'])).limit(1)
  }
  const writtenBy = (Dialect: typeof OurDialect) => new Dialect({ casing: 'snake_case' }).sqlToQuery(sample().getSQL())
  return {
    ...checks,
    'the way it writes SQL': () => isDeepStrictEqual(writtenBy(OurDialect), writtenBy(pgCore.PgDialect)),
    joinsNotNullableMap: () => joinsOf(sample().prepare('sample'))?.other === false,
  }
}
