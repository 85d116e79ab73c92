import type { RowList, Sql } from 'postgres'
import { isBackend } from '../../postgres/select.js'
import type { HoldTimes } from '../hold-store.js'
import type { Row } from '../stored-tenants.js'
import { HOLDS, type HoldsAnswer, holdsOf } from './catalog-holds.js'
import { checkFormat, notWhole, type Queryable, TRIGGERS } from './tables.js'

export interface ServerState {
  readonly isReadOnly: boolean
  readonly isStandby: boolean
  /** Tells one server from another, even from its own copy. */
  readonly startedAt: string
}

/** How far a catalog has come. */
export interface Position {
  readonly revision: number
  /**
   * Revisions compare only within one history. A restore begins another, and so may a new connection, which can lead
   * to a replica that missed some revisions and has since given their numbers to others.
   */
  readonly history: string
}

export interface Head extends Position {
  readonly server: ServerState
  /** It is a connection of our own, not a pooler's. */
  readonly isDirect: boolean
  readonly isListening: boolean
  readonly holds: HoldTimes
}

export interface Changes extends Position {
  readonly rows: Map<string, Row | undefined>
}

interface Answer extends ServerState, HoldsAnswer {
  format: number | null
  revision: string
  triggers: string | null
  pid: number
  listens: boolean
  rows?: [id: string, json: string, rank: number][] | null
  ids?: string[] | null
}

const SERVER = `current_setting('transaction_read_only') = 'on' as "isReadOnly", pg_is_in_recovery() as "isStandby",
  extract(epoch from pg_postmaster_start_time())::text as "startedAt"`
const HEAD = `format, revision::text, (${TRIGGERS}) as triggers, pg_backend_pid() as pid,
  exists (select from pg_listening_channels()) as listens, ${SERVER}, ${HOLDS}`
/** A batch takes no statement in the simple protocol. */
const EXTENDED = { prepare: false, simple: false }
/** Gives a row even while a restore has yet to fill the table. */
const FROM = 'from (select) as one left join tenantry.catalog on true'

export async function readServer(sql: Sql): Promise<ServerState | undefined> {
  const [server] = await sql.unsafe<ServerState[]>(`select ${SERVER}`)
  return server
}

/** Takes no lock on the tenants, and waits for none for long, so that it never stands in the way of a restore. */
export async function readHead(sql: Sql): Promise<Head> {
  const [, result] = await sql.batch([
    sql`select set_config('lock_timeout', '1500ms', true)`,
    sql.unsafe<Answer[]>(`select ${HEAD} ${FROM}`, [], EXTENDED),
  ])
  return headOf(result)
}

/** What happened after `position`, or without one everything. One statement, so that it sees one moment. */
export async function readChanges(
  sql: Queryable,
  position: Position | undefined,
  known: ReadonlyMap<string, Row>,
): Promise<Changes> {
  const since = position?.revision ?? -1
  const result = await sql.unsafe<Answer[]>(
    `select ${HEAD},
      case when revision > $1::bigint then (
        select json_agg(json_build_array(id, tenant::text, rank) order by rank, id)
        from tenantry.tenants t where t.revision > $1::bigint
      ) end as rows,
      case when last_removal > $1::bigint then (select coalesce(json_agg(id), '[]') from tenantry.tenants) end as ids
    ${FROM}`,
    [since],
  )
  const [answer] = result
  const { revision, history } = headOf(result)
  if (position && (history !== position.history || revision < since)) return readChanges(sql, undefined, known)

  const rows = new Map<string, Row | undefined>()
  if (answer?.ids) {
    const present = new Set(answer.ids)
    for (const id of known.keys()) if (!present.has(id)) rows.set(id, undefined)
  }
  for (const [id, json, rank] of answer?.rows ?? []) rows.set(id, { json, rank })
  return { revision, history, rows }
}

function headOf(result: RowList<Answer[]>): Head {
  const [answer] = result
  if (!answer || (answer.triggers === null && answer.format === null)) throw notWhole()
  checkFormat(answer.format)
  const { triggers, pid, listens, isReadOnly, isStandby, startedAt } = answer
  if (triggers === null) throw notWhole()
  const isDirect = isBackend(result, pid)
  return {
    revision: Number(answer.revision),
    history: `${triggers} ${startedAt} ${isDirect && pid}`,
    server: { isReadOnly, isStandby, startedAt },
    isDirect,
    isListening: listens,
    holds: holdsOf(answer),
  }
}
