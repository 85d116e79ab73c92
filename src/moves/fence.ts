import type { TenantRecord } from '../config/types.js'
import { CLOSED, FENCED, markName } from '../postgres/markers.js'
import { codeOf } from '../postgres/sqlstates.js'
import { quoteText } from '../sql/quoting.js'

/*
 * What a process that serves a tenant knows of the fence that a move puts round the tenant's old place. The fence refuses
 * a transaction's first write, so nothing of that transaction is stored. Its switch is the value of a sequence.
 */

export function isFenced(error: unknown): boolean {
  return codeOf(error) === FENCED
}

/** What Postgres answers when a sequence that a query has found is dropped before the query opens it. */
const JUST_DROPPED: readonly unknown[] = ['XX000', '42P01']
const MOST_READS = 5

/** Runs a query of the fences' sequences, and again if one was dropped under it. Its failure must leave any transaction usable. */
export async function despiteDrops<T>(read: () => Promise<T>): Promise<T> {
  for (let count = 1; ; count++) {
    try {
      return await read()
    } catch (error) {
      if (count >= MOST_READS || !JUST_DROPPED.includes(codeOf(error))) throw error
    }
  }
}

/** Sends a query to the place in question, and gives its rows as arrays. If it fails, it aborts no transaction. */
export type AskPlace = (query: string) => Promise<unknown>

/** `moved` is a closed fence round an old copy: the tenant has gone on elsewhere, and the rows here are stale. */
export type FenceState = 'open' | 'closed' | 'moved'

export async function readFence(record: TenantRecord, ask: AskPlace): Promise<FenceState> {
  const inSchema = record.schemaName === undefined ? '' : `and n.nspname = ${quoteText(record.schemaName)}`
  // In a CASE, so that the planner can't call the function on a sequence that this role may not read.
  const text = `
    select pg_catalog.obj_description(c.oid, 'pg_class') from pg_catalog.pg_class c
    join pg_catalog.pg_namespace n on n.oid = c.relnamespace
    where c.relname = '${markName(record)}' ${inSchema} and case
      when c.relname <> '${markName(record)}' or c.relkind <> 'S' then false
      when pg_catalog.has_sequence_privilege(c.oid, 'select') then pg_catalog.pg_sequence_last_value(c.oid) = ${CLOSED} end`
  const rows = await despiteDrops(() => ask(text))
  if (!Array.isArray(rows) || rows.length === 0) return 'open'
  // The sequence's comment is JSON, in which any other text has its quotes escaped.
  return /"state":\s*"moved"/.test(String(rows[0])) ? 'moved' : 'closed'
}
