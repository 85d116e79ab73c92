import type { Sql } from 'postgres'

/** The rows of a query, read so that neither the application's `types` nor its `transform` can change them. */
export async function selectJson<Row>(sql: Sql, query: string): Promise<Row[]> {
  const rows = await sql.unsafe(`select pg_catalog.row_to_json(found) from (${query}) as found`).raw()
  return rows.map(([json]) => JSON.parse(String(json)))
}
