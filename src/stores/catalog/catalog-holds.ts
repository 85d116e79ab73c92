import type { Sql } from 'postgres'
import { ProvisioningFailed, withCause } from '../../errors.js'
import { codeOf, INSUFFICIENT_PRIVILEGE } from '../../postgres/sqlstates.js'
import { type HoldTimes, timesOf, withHold } from '../hold-store.js'
import { loggable } from '../outage.js'
import { CHANNEL, lockCatalog } from './tables.js'

/*
 * The holds are in the column `holds` of tenantry.catalog. A process that may read the catalog may read that too, and
 * finds it in the row that it polls anyway. A release that knows no holds names the columns that it reads.
 */
const ADD_COLUMN = 'alter table tenantry.catalog add column if not exists holds jsonb'

/** For a query on tenantry.catalog, with or without the column. The server's clock is the only one that counts. */
export const HOLDS = `(to_jsonb(catalog) -> 'holds')::text as holds,
  (extract(epoch from clock_timestamp()) * 1000)::float8 as now`

export interface HoldsAnswer {
  /** It is null while the column is missing. */
  holds: string | null
  now: number
}

export function holdsOf({ holds, now }: HoldsAnswer): HoldTimes {
  return timesOf(JSON.parse(holds ?? 'null'), now)
}

export async function writeHold(sql: Sql, id: string, ms: number): Promise<void> {
  const [before] = await sql.unsafe<HoldsAnswer[]>(`select ${HOLDS} from tenantry.catalog`)
  if (ms === 0 && !(before && holdsOf(before).has(id))) return
  if (before?.holds === null) await addColumn(sql)
  await sql.begin('isolation level read committed', async (tx) => {
    await lockCatalog(tx)
    const [answer] = await tx.unsafe<HoldsAnswer[]>(`select ${HOLDS} from tenantry.catalog`)
    const holds = answer && withHold(holdsOf(answer), id, ms, answer.now)
    await tx`update tenantry.catalog set holds = ${holds ? JSON.stringify(holds) : null}::text::jsonb where only_row`
    await tx`select pg_notify(${CHANNEL}, '')`
  })
}

/** A catalog that an earlier release made gets the column with its first move. */
async function addColumn(sql: Sql): Promise<void> {
  try {
    await sql.begin(async (tx) => {
      // Shorter than the patience of the polls that queue behind it.
      await tx`select set_config('lock_timeout', '1s', true)`
      await tx.unsafe(ADD_COLUMN)
    })
  } catch (error) {
    const cause = loggable(error)
    const isRefused = codeOf(cause) === INSUFFICIENT_PRIVILEGE
    const fix = isRefused ? `Run this once as the owner of the catalog: ${ADD_COLUMN}` : 'Try again.'
    const message = `The catalog needs one more column before its first move, and it could not be added (${cause.message}). ${fix}`
    throw withCause(new ProvisioningFailed(message), cause)
  }
}
