import type { TenantRecord } from '../../../config/types.js'
import type { Logger } from '../../../log.js'
import type { Select } from '../../../postgres/select.js'
import { hasCode } from '../../../postgres/sqlstates.js'
import { timings } from '../../../timings.js'
import { boundedCache } from '../../bounded-cache.js'
import type { Destination } from '../../pool/database-pool.js'
import type { DrizzleSchema } from '../../types.js'
import type { CheckedConnection } from '../checked-connection.js'
import type { IsolationProblem } from '../rows/row-fixes.js'
import { missingTables } from './missing-tables.js'
import { storedCodeHazards, storedCodeKey } from './stored-code-hazards.js'

/** Well before the checks' own deadline, which would fail the statement that waits. */
const GIVE_UP_SOON = "select pg_catalog.set_config('statement_timeout', '3s', true)"
const MOST_KEYS = 10_000
const LOCK_NOT_AVAILABLE = '55P03'

/**
 * Warns of what may let tenants meet, but may also be meant, or never be used. So it stops no tenant from serving, and
 * each hazard is logged once.
 */
export class HazardWatch {
  readonly #readCode = boundedCache<true>(MOST_KEYS, timings.storedCodeScanMs)
  readonly #logged = boundedCache<true>(MOST_KEYS)

  constructor(
    private readonly schema: DrizzleSchema | undefined,
    private readonly log: Logger,
  ) {}

  /** After a migration. */
  forget(): void {
    this.#readCode.clear()
  }

  /** Call when the tenant's checks have run, and passed. It rejects only if the connection has become unfit. */
  async look(connection: CheckedConnection, record: TenantRecord, destination: Destination): Promise<void> {
    const { server, database } = destination
    const where = { tenantId: record.id, server, database }
    const report = async (key: string, find: (select: Select) => Promise<IsolationProblem[]>) => {
      for (const { problem } of await connection.read(
        (select) => select(GIVE_UP_SOON).then(() => find(select)),
        false,
      )) {
        if (!this.#logged.has(key + problem)) this.log.warn(where, `${problem} "tenantry doctor" prints the fix.`)
        this.#logged.set(key + problem, true)
      }
    }
    const codeKey = destination.key + storedCodeKey(record)
    const readsCode = !this.#readCode.has(codeKey)
    if (readsCode) this.#readCode.set(codeKey, true)
    try {
      if (record.sharedSchemas.length > 0) {
        await report(destination.key + record.id, (select) => missingTables(select, record, this.schema))
      }
      if (readsCode) await report(codeKey, (select) => storedCodeHazards(select, record))
    } catch (err) {
      if (readsCode && hasCode(err, LOCK_NOT_AVAILABLE)) this.#readCode.delete(codeKey)
      else this.log.warn({ err, ...where }, "Could not check the database's functions, rules and shared schemas")
      const { lost, severed } = await connection.take()
      if (lost || severed) throw err
    }
  }
}
