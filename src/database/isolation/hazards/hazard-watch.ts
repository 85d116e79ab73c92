import type { Sql } from 'postgres'
import type { TenantRecord } from '../../../config/types.js'
import { isOwnError } from '../../../errors.js'
import type { Logger } from '../../../log.js'
import { type Select, selectOn } from '../../../postgres/select.js'
import { hasCode, LOCK_NOT_AVAILABLE } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'
import { boundedCache } from '../../bounded-cache.js'
import type { Destination } from '../../pool/database-pool.js'
import type { Databases, DrizzleSchema } from '../../types.js'
import type { CheckedConnection } from '../checked-connection.js'
import type { IsolationProblem } from '../rows/row-fixes.js'
import { missingTables } from './missing-tables.js'
import { storedCodeHazards, storedCodeKey } from './stored-code-hazards.js'

export interface HazardContext {
  readonly schema: DrizzleSchema | undefined
  readonly log: Logger
  /**
   * Opens a connection that is no part of the tenant's share, on which stored code is scanned while the tenant serves.
   * A pool of one connection has none to spare, so there the scan comes before the statement.
   */
  readonly withSpareSessions: Databases['withSessions'] | undefined
  detached<T>(fn: () => T): T
}

type Find = (select: Select) => Promise<IsolationProblem[]>

/** Well before the checks' own deadline, which would fail a statement that waits. */
const GIVE_UP_SOON = "select pg_catalog.set_config('statement_timeout', '3s', true)"
const MOST_KEYS = 10_000

/**
 * Warns of what may let tenants meet, but may also be meant, or never be used. So it stops no tenant from serving, and
 * each hazard is logged once.
 */
export class HazardWatch {
  readonly #scanned = boundedCache<true>(MOST_KEYS, timings.storedCodeScanMs)
  readonly #logged = boundedCache<true>(MOST_KEYS)

  constructor(private readonly context: HazardContext) {}

  /** After a migration, and on closing. */
  forget(): void {
    this.#scanned.clear()
  }

  /** Call when the tenant's checks have run, and passed. It rejects only if the connection has become unfit. */
  async look(
    connection: CheckedConnection,
    record: TenantRecord,
    url: string,
    destination: Destination,
  ): Promise<void> {
    const { schema, log, withSpareSessions, detached } = this.context
    const where = { tenantId: record.id, server: destination.server, database: destination.database }
    const report = (key: string, found: IsolationProblem[]) => {
      for (const { problem } of found) {
        if (!this.#logged.has(key + problem)) log.warn(where, `${problem} "tenantry doctor" prints the fix.`)
        this.#logged.set(key + problem, true)
      }
    }
    const warn = (err: unknown) =>
      log.warn({ err, ...where }, "Could not check the database's functions, rules and shared schemas")
    const read = (find: Find) => connection.read((select) => select(GIVE_UP_SOON).then(() => find(select)), false)

    const codeKey = destination.key + storedCodeKey(record)
    const scan: Find = (select) => storedCodeHazards(select, record)
    const isDue = !this.#scanned.has(codeKey)
    if (isDue) this.#scanned.set(codeKey, true)
    if (isDue && withSpareSessions) {
      detached(() => withSpareSessions((sessions) => sessions.open({ record, url }, ({ sql }) => readApart(sql, scan))))
        .then((found) => report(codeKey, found))
        .catch((err: unknown) => {
          // The pool has logged why it had no connection, and the next check tries again.
          if (isOwnError(err)) this.#scanned.delete(codeKey)
          else if (this.#scanned.has(codeKey)) warn(err)
        })
    }
    const scansHere = isDue && !withSpareSessions
    try {
      if (record.sharedSchemas.length > 0) {
        report(destination.key + record.id, await read((select) => missingTables(select, record, schema)))
      }
      if (scansHere) report(codeKey, await read(scan))
    } catch (err) {
      if (scansHere && hasCode(err, LOCK_NOT_AVAILABLE)) this.#scanned.delete(codeKey)
      else warn(err)
      const { lost, severed } = await connection.take()
      if (lost || severed) throw err
    }
  }
}

/** No statement waits for this, so it may wait for a lock. The timeout gives its place in the pool back. */
function readApart(sql: Sql, find: Find): Promise<IsolationProblem[]> {
  return sql.begin('isolation level read committed read only', async (transaction) => {
    const select = selectOn(transaction)
    await select(`select pg_catalog.set_config('statement_timeout', '${timings.isolationCheckMs}', true)`)
    return find(select)
  })
}
