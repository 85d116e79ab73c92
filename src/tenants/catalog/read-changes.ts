import type { Row } from '../mirror.js'
import { checkFormat, type Queryable } from './tables.js'

export interface Changes {
  readonly revision: number
  readonly rows: Map<string, Row | undefined>
  /** The server's process, or `undefined` behind a pooler. */
  readonly backend: number | undefined
  readonly isListening: boolean
}

interface Answer {
  format: number
  revision: string
  pid: number
  listens: boolean
  rows: [id: string, json: string, rank: number][] | null
  ids: string[] | null
}

/** What happened after revision `since`, or with -1 everything. One statement, so that it sees one moment. */
export async function readChanges(sql: Queryable, since: number, known: ReadonlyMap<string, Row>): Promise<Changes> {
  const result = await sql<Answer[]>`
    select format, revision::text, pg_backend_pid() as pid, exists (select from pg_listening_channels()) as listens,
      case when revision > ${since}::bigint then (
        select json_agg(json_build_array(id, tenant::text, rank) order by rank, id)
        from tenantry.tenants t where t.revision > ${since}::bigint
      ) end as rows,
      case when last_removal > ${since}::bigint then (
        select coalesce(json_agg(id), '[]') from tenantry.tenants
      ) end as ids
    from tenantry.catalog`
  const [answer] = result
  checkFormat(answer?.format)
  const revision = Number(answer?.revision)
  // The catalog was restored from a backup.
  if (revision < since) return readChanges(sql, -1, known)

  const rows = new Map<string, Row | undefined>()
  if (answer?.ids) {
    const present = new Set(answer.ids)
    for (const id of known.keys()) if (!present.has(id)) rows.set(id, undefined)
  }
  for (const [id, json, rank] of answer?.rows ?? []) rows.set(id, { json, rank })
  // A pooler makes up the process id that it tells its client.
  const backend = answer?.pid === result.state.pid ? answer.pid : undefined
  return { revision, rows, backend, isListening: answer?.listens === true }
}
