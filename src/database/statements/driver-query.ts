import type { Sql } from 'postgres'
import type { Connection } from '../pool/connection.js'
import { toParameters, UNKNOWN_TYPE } from './parameters.js'
import type { RowArrays, Statement } from './statement.js'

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
  return withRowsAs(sql.unsafe(text, toParameters(sql, text, params), options), arrays)
}

/** SQL of our own, whose values are text. */
export type Command = string | { readonly text: string; readonly values: readonly string[] }

export function commandQuery(sql: Pick<Sql, 'unsafe' | 'typed'>, command: Command): DriverQuery {
  if (typeof command === 'string') return sql.unsafe(command, [], UNNAMED).transform(false)
  const values = command.values.map((value) => sql.typed(value, UNKNOWN_TYPE))
  return sql.unsafe(command.text, values, UNNAMED).transform(false)
}

export function withRowsAs(query: DriverQuery, arrays: RowArrays): DriverQuery {
  if (arrays === 'raw') query.raw()
  else if (arrays) query.values()
  return query
}

/**
 * Parameters that all have a type, for a statement that is pipelined behind another. The driver would ask for a missing
 * type in the middle of that pipeline, and by then a pooler may have given the server away, so no answer would come.
 */
export async function typedParameters(connection: Connection, text: string, values: readonly unknown[]) {
  const { sql } = connection
  const parameters = toParameters(sql, text, values)
  const Typed = sql.typed(null, UNKNOWN_TYPE).constructor
  if (parameters.every((parameter) => parameter instanceof Typed)) return parameters
  const describing = sql.unsafe(text, parameters, UNNAMED).describe()
  connection.running = describing
  const { types } = await describing
  return parameters.map((parameter, index) =>
    parameter instanceof Typed ? parameter : sql.typed(parameter, types[index] ?? UNKNOWN_TYPE),
  ) as typeof parameters
}

/** The statement's result among those of a batch. A script gives a list of results, as it does in the driver. */
export function resultOf(results: readonly unknown[], { texts }: Statement): unknown {
  return texts.length === 1 ? results.at(-1) : results.slice(-texts.length)
}
