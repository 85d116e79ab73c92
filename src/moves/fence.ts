import type { TenantRecord } from '../config/types.js'
import { lockKey } from '../postgres/locks.js'
import { CLOSED, FENCED, ledgerSchemaOf, markName } from '../postgres/markers.js'
import { RELATIONS } from '../postgres/predicates.js'
import { codeOf } from '../postgres/sqlstates.js'
import { quoteName, quoteText } from '../sql/quoting.js'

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

/** The tenant's mark, qualified. */
export const markAt = (record: TenantRecord) => `${quoteName(ledgerSchemaOf(record))}.${markName(record)}`

/** The arguments of the advisory lock that the tenant's writers share, and that the mover takes alone to close the fence. */
export const writerLock = (record: TenantRecord) => lockKey('writer', markAt(record))

/** What follows FROM to give the mark `c` if its fence is closed. It needs no right to the mark's schema. */
function closedMark(record: TenantRecord): string {
  const inSchema = record.schemaName === undefined ? '' : `and n.nspname = ${quoteText(record.schemaName)}`
  // In a CASE, so that the planner can't call the function on a sequence that this role may not read.
  return `${RELATIONS} where c.relname = '${markName(record)}' ${inSchema} and case
    when c.relname <> '${markName(record)}' or c.relkind <> 'S' then false
    when pg_catalog.has_sequence_privilege(c.oid, 'select') then pg_catalog.pg_sequence_last_value(c.oid) = ${CLOSED} end`
}

export async function readFence(record: TenantRecord, ask: AskPlace): Promise<FenceState> {
  const rows = await despiteDrops(() =>
    ask(`select pg_catalog.obj_description(c.oid, 'pg_class') from ${closedMark(record)}`),
  )
  if (!Array.isArray(rows) || rows.length === 0) return 'open'
  // The sequence's comment is JSON, in which any other text has its quotes escaped.
  return /"state":\s*"moved"/.test(String(rows[0])) ? 'moved' : 'closed'
}

const checks = new WeakMap<TenantRecord, { reading: string; locking: string }>()

/**
 * A statement that fails as a fenced write does if the fence is closed. Sent just before a read, it proves that the read
 * is not stale: the rows here change no more once the fence has closed. With `locks` it also fails while the fence is
 * closing, and otherwise keeps it open until the transaction ends.
 */
export function fenceCheck(record: TenantRecord, locks: boolean): string {
  const checkWith = (isClosing: string) => {
    const refuse = `raise exception using errcode = '${FENCED}', message = 'The tenant is being moved.'`
    // A mark that is dropped under the query is that of a fence which has been taken away.
    const body = `begin
      if ${isClosing} then ${refuse}; end if;
      if exists (select from ${closedMark(record)}) then ${refuse}; end if;
    exception when ${JUST_DROPPED.map((code) => `sqlstate '${code}'`).join(' or ')} then null; end`
    return `do ${quoteText(body)}`
  }
  const known = checks.get(record) ?? {
    reading: checkWith('false'),
    locking: checkWith(`not pg_catalog.pg_try_advisory_xact_lock_shared(${writerLock(record)})`),
  }
  checks.set(record, known)
  return locks ? known.locking : known.reading
}
