/*
 * `tenancy.db`: the one place where the async context decides the tenant.
 *
 * Purpose: an application that imports one `db` everywhere serves tenants with no change to its queries.
 *
 * A query is begun on a drizzle context that remembers the tenant that was current then, or that there was none. When
 * the query is sent, its `CurrentExecutor` looks again, and hands it to the executor of the current request's or job's
 * own container. So it is the cradle's `db` from there on, with the same units of work, guards and moves.
 *
 * Once that request or job has ended, each statement or transaction is let in as a short job of its own. So nothing is
 * held open for work that may never come, and that work meets the tenant as it is by then.
 */

import type { TenantRecord } from '../config/types.js'
import { closing } from '../containers/scopes/admission.js'
import { Rehearsal } from '../containers/scopes/jobs.js'
import type { ScopeOwner } from '../containers/scopes/scope-owner.js'
import type { TenantContainer } from '../containers/tenant-container.js'
import type { TenantLife } from '../containers/tenant-lives.js'
import { createSharedParts, type DrizzleContexts } from '../database/drizzle/drizzle-contexts.js'
import { forwardQueries } from '../database/drizzle/forwarding-context.js'
import { checkDrizzleOptions } from '../database/options.js'
import type { DriverOptions, DrizzleSchema, TenantDatabase } from '../database/types.js'
import type { QueryExecutor, TransactionOptions } from '../database/unit-of-work/query-executor.js'
import type { ConnectionUser } from '../database/unit-of-work/transaction.js'
import type { TransactionFrame } from '../database/unit-of-work/transaction-frame.js'
import { NoCurrentTenant, ScopeClosed, StatementRefused } from '../errors.js'
import { readFence } from '../moves/fence.js'
import type { Runtime } from './runtime.js'

type Database = TenantDatabase<DrizzleSchema>
type Parts = Pick<Runtime, 'options' | 'context' | 'admission' | 'jobs' | 'opened'>
type Work<T> = (executor: QueryExecutor, container: TenantContainer) => Promise<T>

/** How long `tenancy.db` works after its request or job has ended. The manual promises it. */
const AFTER_END_MS = 60_000

export function createCurrentDb(runtime: Parts): Database {
  const { schema, drizzle, results } = runtime.options
  const parts = createSharedParts(schema, checkDrizzleOptions(drizzle), results)
  const router = new CurrentRouter(runtime)
  const contextFor = (life: TenantLife | undefined) => parts.contextOn(new CurrentExecutor(router, life))
  const ofNoTenant = contextFor(undefined)
  const contexts = new WeakMap<TenantContainer, Database>()

  return forwardQueries(contextFor(undefined), () => {
    const container = containerOf(runtime.context.owner())
    if (!container) return ofNoTenant
    let context = contexts.get(container)
    if (!context) {
      context = contextFor(container.life)
      contexts.set(container, context)
    }
    return context
  })
}

/** The executor of the queries that were begun under one tenant, or under none. */
class CurrentExecutor implements QueryExecutor {
  constructor(
    private readonly router: CurrentRouter,
    private readonly begunUnder: TenantLife | undefined,
  ) {}

  send(...args: Parameters<QueryExecutor['send']>): Promise<unknown> {
    return this.router.route(this.begunUnder, args[3], (executor) => executor.send(...args))
  }

  run<T>(fn: (frame: TransactionFrame) => T | PromiseLike<T>, options: TransactionOptions, bound?: TransactionFrame) {
    return this.router.route(this.begunUnder, bound, (executor, container) =>
      executor.run((frame) => fn(this.router.remember(frame, container)), options, bound),
    )
  }

  withConnection<T>(fn: ConnectionUser<T>, bound?: TransactionFrame): Promise<T> {
    return this.router.route(this.begunUnder, bound, (executor) => executor.withConnection(fn, bound))
  }

  transform(): DriverOptions['transform'] {
    return this.router.driverOption('transform', (executor) => executor.transform?.())
  }

  types(): DriverOptions['types'] {
    return this.router.driverOption('types', (executor) => executor.types?.())
  }

  // The rest is the container's business, and no drizzle context calls it.
  afterCommit(): void {}
  rollbackOnly(): void {}
  async lock(): Promise<boolean> {
    return false
  }
  async close(): Promise<void> {}
  async abort(): Promise<void> {}
}

/** Decides which container's executor gets a statement or a transaction, or refuses it. */
class CurrentRouter {
  readonly #containerOfTx = new WeakMap<TransactionFrame, TenantContainer>()
  readonly #moved = new WeakSet<TenantLife>()

  constructor(private readonly runtime: Parts) {}

  /** Never throws: it rejects. */
  route<T>(begunUnder: TenantLife | undefined, bound: TransactionFrame | undefined, work: Work<T>): Promise<T> {
    const owner = this.runtime.context.owner()
    const current = containerOf(owner)
    // A `tx` is one connection of one tenant, and so needs no async context.
    const ofTx = bound && this.#containerOfTx.get(bound)
    if (ofTx && (!current || current.life === ofTx.life)) return work(executorOf(ofTx), ofTx)
    // As the cradle's `db` does under `verify`, so that a constructor's query can't be an unhandled rejection.
    if (owner instanceof Rehearsal && !owner.closed) return new Promise(() => {})
    if (!owner || !current) return Promise.reject(this.runtime.admission.state === 'closed' ? closing() : noTenant())

    const first = ofTx?.life ?? begunUnder
    if (first && first !== current.life) return Promise.reject(crossed(first.record.id === current.id))
    if (owner.endedAt === undefined || this.#isInUnit(current)) return work(executorOf(current), current)
    if (performance.now() - owner.endedAt > AFTER_END_MS) return Promise.reject(tooLate(owner, current.id))
    return this.runtime.jobs.resume(owner, current.id, async (container) => {
      await this.#requireSameCustomer(current.life, container.life, owner)
      return work(executorOf(container), container)
    })
  }

  remember(frame: TransactionFrame, container: TenantContainer): TransactionFrame {
    this.#containerOfTx.set(frame, container)
    return frame
  }

  /** With no tenant, it is what all tenants share. */
  driverOption<Name extends keyof DriverOptions>(
    name: Name,
    ofTenant: (executor: QueryExecutor) => DriverOptions[Name],
  ): DriverOptions[Name] | undefined {
    const { postgres } = this.runtime.options
    if (typeof postgres !== 'function') return postgres?.[name]
    const container = containerOf(this.runtime.context.owner())
    return container && ofTenant(executorOf(container))
  }

  /** A unit that has outlived its request keeps its container. What is left of one that rolled back fails with it. */
  #isInUnit(container: TenantContainer): boolean {
    const frames: ReadonlyMap<unknown, TransactionFrame> | undefined = this.runtime.context.unit(container.id)?.frames
    let frame = frames?.get(executorOf(container))
    while (frame?.state === 'committed') frame = frame.options.isOutermost ? undefined : frame.parent
    return frame !== undefined
  }

  /** As for a `db` that follows a move: a new place that came with no hold counts only if the old place is fenced. */
  async #requireSameCustomer(then: TenantLife, now: TenantLife, { kind }: ScopeOwner): Promise<void> {
    for (let life = then; life !== now; life = life.next) {
      if (!life.next || !(this.#moved.has(life) || (await this.#isFenced(life.record)))) {
        throw new ScopeClosed(
          `tenancy.db was used after its ${kind} had ended. Since then tenant "${now.record.id}" has been removed, or given another place without a move, so the id may be another customer's now. Nothing was sent.`,
        )
      }
      this.#moved.add(life)
    }
  }

  async #isFenced(record: TenantRecord): Promise<boolean> {
    const fence = await this.runtime.opened?.databases.withSessions((sessions) =>
      sessions.open({ record, url: record.connectionString }, ({ sql }) =>
        readFence(record, (query) => sql.unsafe(query).values()),
      ),
    )
    return fence !== undefined && fence !== 'open'
  }
}

/** An owner whose tenant was taken away still has its lease. */
function containerOf(owner: ScopeOwner | undefined): TenantContainer | undefined {
  return owner?.tenant ? owner.lease : undefined
}

function executorOf(container: TenantContainer): QueryExecutor {
  return (container.resources as DrizzleContexts).executor
}

function noTenant(): Error {
  return new NoCurrentTenant(
    "A query of tenancy.db was sent where there is no tenant. Send it while a tenant's request is served, or inside tenancy.run(id, fn). For work at start-up or on a timer, use tenancy.forEach(fn).",
  )
}

/** It names neither tenant, since the message may reach the client of one of them. */
function crossed(isSameId: boolean): Error {
  const other = isSameId ? 'a later tenant of that id' : 'another tenant'
  return new StatementRefused(
    `A query of tenancy.db was begun under one tenant and sent under ${other}, so it was refused. Build it where it is sent, or prepare it once at the top of a module, where there is no tenant.`,
  )
}

function tooLate({ kind }: ScopeOwner, id: string): Error {
  return new ScopeClosed(
    `tenancy.db was used more than a minute after its ${kind} of tenant "${id}" had ended. A timer or a worker that began there may be serving other tenants. Do each piece of its work inside tenancy.run(id, fn).`,
  )
}
