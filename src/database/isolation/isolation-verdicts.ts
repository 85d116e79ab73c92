import type { TenantRecord } from '../../config/types.js'
import { hasCode, LOCK_NOT_AVAILABLE } from '../../postgres/sqlstates.js'
import { timings } from '../../timings.js'
import { boundedCache } from '../bounded-cache.js'
import { unavailable } from '../failures.js'
import type { Connection } from '../pool/connection.js'
import type { Destination } from '../pool/database-pool.js'
import type { PoolHandle } from '../pool/pool-handle.js'
import { CheckedConnection } from './checked-connection.js'
import { type HazardContext, HazardWatch } from './hazards/hazard-watch.js'
import { describeProblems, type IsolationProblem, inspectIsolation, valueProblems } from './isolation-checks.js'
import type { SharingCheck } from './sharing-check.js'

type Verdict = Awaited<ReturnType<typeof inspectIsolation>>

const MOST_VERDICTS = 10_000

export interface VerdictsContext extends HazardContext {
  readonly sharing: SharingCheck | undefined
}

/**
 * The outcomes of the checks that come before a tenant's first statement, shared between the tenants for whom they are
 * the same. A link that has passed compares only `generation`, so statements read no clock. A timer ends each generation.
 * It is set by a check, so a process that sends nothing has none, and it never keeps a process alive.
 */
export class IsolationVerdicts {
  /** Changes when every link must be checked again. */
  generation = 0
  /** Those of this generation. */
  readonly #verdicts = boundedCache<Promise<Verdict>>(MOST_VERDICTS)
  /** The latest for each key, if it was a pass. It stands while a lock keeps it from being checked again. */
  readonly #passes = boundedCache<Verdict>(MOST_VERDICTS)
  readonly #loggedValues = boundedCache<true>(MOST_VERDICTS)
  readonly #hazards: HazardWatch
  #timer: NodeJS.Timeout | undefined
  #timerMs = 0

  constructor(private readonly context: VerdictsContext) {
    this.#hazards = new HazardWatch(context)
  }

  /** After a migration, whose outcome no earlier pass may stand in for. */
  forget(): void {
    this.#passes.clear()
    this.#hazards.forget()
    this.#endGeneration()
  }

  /** Gives a connection of the handle once the tenant's isolation is known to hold. If it rejects, it holds none. */
  async acquire(handle: PoolHandle, record: TenantRecord, url: string): Promise<Connection> {
    this.#endGenerationWithin(timings.isolationPassMs)
    const connection = new CheckedConnection(handle)
    try {
      await this.context.sharing?.require({ record, url }, connection)
      if (record.isolation !== 'database') await this.#require(connection, record, url, handle.databasePool.destination)
      return await connection.take()
    } catch (error) {
      connection.release()
      throw error
    }
  }

  async #require(connection: CheckedConnection, record: TenantRecord, url: string, destination: Destination) {
    const { isolation, schemaName, sharedSchemas, sharedTables, tenantColumn } = record
    const key = JSON.stringify([destination.key, isolation, schemaName, sharedSchemas, sharedTables, tenantColumn])
    // Whoever starts a check has a connection already, so nobody waits for another tenant's turn in the pool.
    await connection.take()
    const isFirst = !this.#verdicts.has(key)
    const check = () => this.#check(key, connection, record, destination)
    // That another tenant's check broke off says nothing about this one.
    const { problems, valueTypes } = await (this.#verdicts.get(key)?.catch(check) ?? check())
    const own = valueProblems(record.tenantValue, valueTypes)
    if (own.length > 0 && !this.#loggedValues.has(record.id)) {
      this.#loggedValues.set(record.id, true)
      this.#logRefusal(record, destination, own)
    }
    const all = [...problems, ...own]
    if (all.length === 0) return isFirst ? this.#hazards.look(connection, record, url, destination) : undefined
    // The operator may mend a column's type, and the tenant should then serve as soon as after any other refusal.
    const verdict = this.#verdicts.peek(key)
    if (verdict && this.#verdicts.getRemainingTTL(key) > timings.isolationRefusalMs)
      this.#verdicts.set(key, verdict, { ttl: timings.isolationRefusalMs })
    throw unavailable(record.id, new Error(describe(record, all)))
  }

  async #check(key: string, connection: CheckedConnection, record: TenantRecord, destination: Destination) {
    const pass = this.#passes.get(key)
    const checking = connection
      .read((select) => inspectIsolation(select, record, this.context.schema), pass === undefined)
      .catch((error: unknown) => {
        if (pass === undefined || !hasCode(error, LOCK_NOT_AVAILABLE)) throw error
        this.#endGenerationWithin(timings.isolationBlockedMs)
        return pass
      })
    const isCurrent = () => this.#verdicts.peek(key) === checking
    this.#verdicts.set(key, checking)
    try {
      const verdict = await checking
      if (verdict.problems.length > 0) {
        this.#passes.delete(key)
        this.#logRefusal(record, destination, verdict.problems)
      } else if (isCurrent()) this.#passes.set(key, verdict)
      return verdict
    } catch (err) {
      const { server, database } = destination
      this.context.log.error({ err, tenantId: record.id, server, database }, "Could not check the tenant's isolation")
      if (isCurrent()) this.#verdicts.delete(key)
      throw err
    }
  }

  #logRefusal(record: TenantRecord, { server, database }: Destination, problems: IsolationProblem[]): void {
    this.context.log.error({ tenantId: record.id, server, database }, describe(record, problems))
  }

  #endGenerationWithin(ms: number): void {
    if (this.#timer && this.#timerMs <= ms) return
    clearTimeout(this.#timer)
    this.#timerMs = ms
    this.#timer = this.context.detached(() => setTimeout(() => this.#endGeneration(), ms).unref())
  }

  #endGeneration(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.generation++
    this.#verdicts.clear()
    this.#loggedValues.clear()
  }
}

function describe({ isolation }: TenantRecord, problems: IsolationProblem[]): string {
  return `Statements are refused, because ${isolation} isolation would not hold.\n${describeProblems(problems)}`
}
