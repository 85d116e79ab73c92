import type { Sql, TransactionSql } from 'postgres'

export type Select = <Row>(query: string) => Promise<Row[]>

/** Reads rows so that neither the application's `types` nor its `transform` can change them. */
export function selectOn(sql: Sql | TransactionSql, onSend?: (query: Promise<unknown>) => void): Select {
  return async (query) => {
    const rows = sql.unsafe(`select pg_catalog.row_to_json(found) from (${query}) as found`).transform(false).raw()
    onSend?.(rows)
    return (await rows).map(([json]) => JSON.parse(String(json)))
  }
}
