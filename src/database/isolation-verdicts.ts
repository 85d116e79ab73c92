import { LRUCache } from 'lru-cache'
import type { TenantRecord } from '../config/types.js'
import type { Logger } from '../log.js'
import { selectOn } from './catalog-query.js'
import { unavailable } from './failures.js'
import { findProblems, type IsolationProblem } from './isolation-checks.js'
import type { Connection } from './pool/connection.js'
import type { Destination } from './pool/target.js'
import type { DrizzleSchema } from './types.js'

/** How long another tenant may rely on a pass. A container that has passed doesn't ask again. */
const PASS_MS = 60_000
const REFUSAL_MS = 500
/** Reading a policy waits for a migration's lock on its table. */
const LONGEST_CHECK_MS = 10_000
const MOST_VERDICTS = 1000

/** The outcomes of the isolation checks, shared between the tenants for whom they are the same. */
export class IsolationVerdicts {
  /** Changes when they are forgotten. */
  edition = 0
  readonly #verdicts = new LRUCache<string, Promise<IsolationProblem[]>>({ max: MOST_VERDICTS, ttl: PASS_MS })

  constructor(
    private readonly schema: DrizzleSchema | undefined,
    private readonly log: Logger,
  ) {}

  forget(): void {
    this.edition++
    this.#verdicts.clear()
  }

  /** Rejects unless the tenant's isolation holds. Each caller brings a connection, in case it has to find out. */
  async require(connection: Connection, record: TenantRecord, destination: Destination): Promise<void> {
    if (record.isolation === 'database') return
    const { isolation, schemaName, sharedSchemas, sharedTables } = record
    const key = JSON.stringify([destination.key, isolation, schemaName, sharedSchemas, sharedTables])
    // That another tenant's check broke off says nothing about this one.
    const known = this.#verdicts.get(key)?.catch(() => this.#check(key, connection, record, destination))
    const problems = await (known ?? this.#check(key, connection, record, destination))
    if (problems.length > 0) throw unavailable(record.id, new Error(describe(record, problems)))
  }

  async #check(key: string, connection: Connection, record: TenantRecord, { server, database }: Destination) {
    const select = selectOn(connection.sql, (query) => {
      connection.running = query
    })
    const checking = findProblems(select, record, this.schema)
    const timer = setTimeout(() => connection.cancel(), LONGEST_CHECK_MS)
    const isCurrent = () => this.#verdicts.peek(key) === checking
    this.#verdicts.set(key, checking)
    try {
      const problems = await checking
      if (problems.length === 0) return problems
      this.log.error({ tenantId: record.id, server, database }, describe(record, problems))
      if (isCurrent()) this.#verdicts.set(key, checking, { ttl: REFUSAL_MS })
      return problems
    } catch (err) {
      this.log.error({ err, tenantId: record.id, server, database }, "Could not check the tenant's isolation")
      if (isCurrent()) this.#verdicts.delete(key)
      throw err
    } finally {
      clearTimeout(timer)
      connection.running = undefined
    }
  }
}

function describe({ isolation }: TenantRecord, problems: IsolationProblem[]): string {
  const lines = problems.map(({ problem, fix }) => `${problem} Fix: ${fix}`)
  return [`Statements are refused, because ${isolation} isolation would not hold.`, ...lines].join('\n')
}
