import { ConfigInvalid, quote } from '../errors.js'
import { DRIZZLE_VERSION, IS_DRIZZLE_1, orm, pgCore } from './drizzle-internals.js'
import type { DrizzleSchema } from './types.js'

/**
 * The options `schema` and `relations` as one object. `db.query` is made from its relations, and the isolation checks
 * look at the tables of both.
 */
export function withRelations(schema?: DrizzleSchema, relations?: DrizzleSchema): DrizzleSchema | undefined {
  if (relations === undefined) return schema
  if (!IS_DRIZZLE_1) {
    throw new ConfigInvalid(
      `The "relations" option needs drizzle-orm 1.0, and ${DRIZZLE_VERSION} is installed. With this version, put what relations() returns in "schema".`,
    )
  }
  const wrong = Object.keys(relations).find((key) => !isRelationsEntry(relations[key]))
  if (wrong !== undefined) {
    throw new ConfigInvalid(
      `The "relations" option must be what defineRelations() returned, and its ${quote(wrong)} is something else. Tables go in "schema".`,
    )
  }
  const renamed = Object.entries(schema ?? {}).map(([key, value]) => [`schema.${key}`, value])
  return { ...Object.fromEntries(renamed), ...relations }
}

/** Whether `value` is what drizzle 1.0's `defineRelations` makes for one table. */
export function isRelationsEntry(value: unknown): value is { table: unknown } {
  if (typeof value !== 'object' || value === null || Object.getPrototypeOf(value) !== Object.prototype) return false
  return 'table' in value && 'name' in value && 'relations' in value
}

/** The name and the Postgres schema of a table or view in a drizzle schema. Anything else has neither. */
export function locationOf(value: unknown): { schema: string | undefined; name: string } | undefined {
  if (isRelationsEntry(value)) return locationOf(value.table)
  if (orm.is(value, pgCore.PgTable)) return pgCore.getTableConfig(value)
  if (orm.is(value, pgCore.PgView)) return pgCore.getViewConfig(value)
  return orm.is(value, pgCore.PgMaterializedView) ? pgCore.getMaterializedViewConfig(value) : undefined
}
