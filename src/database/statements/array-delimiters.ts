/*
 * Nearly every type has commas between the items of its arrays, so an array can be written without asking for its type.
 * An extension may choose another mark, as PostGIS does. A connection finds out whether its database has such a type
 * after the first statement for which that matters, and until then lets the driver ask.
 */

import type { Sql } from 'postgres'
import type { Select } from '../../postgres/select.js'

const usesOnlyCommas = new WeakMap<Sql, boolean | 'wanted'>()

export function takesCommas(sql: Sql): boolean {
  const known = usesOnlyCommas.get(sql)
  if (known === undefined) usesOnlyCommas.set(sql, 'wanted')
  return known === true
}

export const wantsDelimiters = (sql: Sql) => usesOnlyCommas.get(sql) === 'wanted'

export async function readDelimiters(sql: Sql, select: Select): Promise<void> {
  usesOnlyCommas.set(sql, false)
  const others = await select(`select oid from pg_catalog.pg_type where typdelim <> ',' and oid >= 16384 limit 1`)
  usesOnlyCommas.set(sql, others.length === 0)
}
