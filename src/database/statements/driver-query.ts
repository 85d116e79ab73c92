import type { Sql } from 'postgres'
import { toParameters } from './parameters.js'
import type { Statement } from './statement.js'

type DriverQuery = ReturnType<Sql['unsafe']>

// Never the simple protocol, which would run any number of statements.
export const PREPARED = { prepare: true, simple: false }
export const UNNAMED = { prepare: false, simple: false }

export function driverQuery(
  sql: Sql,
  text: string,
  { params, arrays }: Statement,
  options: typeof UNNAMED,
): DriverQuery {
  const query = sql.unsafe(text, toParameters(sql, text, params), options)
  if (arrays === 'raw') query.raw()
  else if (arrays) query.values()
  return query
}

/** The statement's result among those of a batch. A script gives a list of results, as it does in the driver. */
export function resultOf(results: readonly unknown[], { texts }: Statement): unknown {
  return texts.length === 1 ? results.at(-1) : results.slice(-texts.length)
}
