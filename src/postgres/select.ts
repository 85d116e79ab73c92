import type { Sql, TransactionSql } from 'postgres'

/**
 * Queries sent straight on one of these give only text, booleans and small integers, under one-word names, and take JSON
 * as text: the user's driver options may parse other types, or rename columns.
 */
export type Queries = Sql | TransactionSql

export type Select = <Row>(query: string) => Promise<Row[]>

/** Reads rows so that neither the application's `types` nor its `transform` can change them. */
export function selectOn(sql: Queries, onSend?: (query: Promise<unknown>) => void): Select {
  return async (query) => {
    const rows = sql.unsafe(`select pg_catalog.row_to_json(found) from (${query}) as found`).transform(false).raw()
    onSend?.(rows)
    return (await rows).map(([json]) => JSON.parse(String(json)))
  }
}

/** Whether Postgres itself answered. A pooler gives its client a process id of its own making. */
export const isBackend = (result: { state: { pid: number } }, backendPid: unknown) =>
  Number(String(backendPid)) === result.state.pid

/** Whether the connection leads straight to Postgres, so that it keeps one backend and that backend's settings. */
export async function isDirect(sql: Queries): Promise<boolean> {
  const rows = await sql.unsafe('select pg_catalog.pg_backend_pid()').transform(false).raw()
  return isBackend(rows, rows[0]?.[0])
}
