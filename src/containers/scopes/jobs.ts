import type { AwilixContainer } from 'awilix'
import { inParallel } from '../../async.js'
import { normalizeId } from '../../config/ids.js'
import type { TenantRecord } from '../../config/types.js'
import type { AsyncContext, CheckedSettings } from '../../context.js'
import { NoCurrentTenant, quote, TenantNotFound } from '../../errors.js'
import type { Logger } from '../../log.js'
import type { Directory } from '../../stores/directory.js'
import { type Tenant, toTenant } from '../../stores/tenant.js'
import { label, type Name } from '../lifetimes/registration.js'
import type { TenantContainer } from '../tenant-container.js'
import { type Admission, closing } from './admission.js'
import { type OwnerRegistry, ScopeOwner } from './scope-owner.js'

/** The checked options of a job. */
export interface JobTerms {
  readonly anyStatus: boolean
  readonly pgSettings: CheckedSettings | undefined
}

export interface PassOptions {
  /** How many tenants run at once. Default 4. */
  concurrency?: number
  /** Once it aborts, no further tenant starts: each of the rest is `rejected` with the signal's reason. */
  signal?: AbortSignal
}

/** What `Promise.allSettled` gives, with the tenant that it is about. */
export type TenantOutcome<T> = PromiseSettledResult<T> & { tenant: Tenant }

type JobFunction<T> = (scope: AwilixContainer) => T | PromiseLike<T>

const DEFAULT_CONCURRENCY = 4

class Job extends ScopeOwner {
  readonly kind = 'job'
  #log: Logger | undefined

  get log(): Logger {
    if (!this.tenant) return this.registry.root.log
    this.#log ??= this.registry.root.log.child({ tenantId: this.tenant.id })
    return this.#log
  }
}

/** Work that a request or job has left behind. It ends when that one did, so that it can't prolong its own time. */
class LateWork extends ScopeOwner {
  readonly kind = 'job'
  readonly log: Logger
  readonly #since: number

  constructor(registry: OwnerRegistry, ended: ScopeOwner) {
    super(registry)
    this.log = ended.log
    this.anyStatus = ended.anyStatus
    this.pgSettings = ended.pgSettings
    this.#since = ended.endedAt ?? performance.now()
  }

  protected override timeOfEnd(): number {
    return this.#since
  }
}

/** Stands in for a request or job while `verify` builds services that are thrown away. It never has a tenant. */
export class Rehearsal extends Job {}

type JobContext = Pick<AsyncContext<ScopeOwner>, 'owner' | 'unit' | 'withJob' | 'withUnit'>

/** Using a tenant outside a request, and finding the current one from anywhere. */
export class Jobs {
  readonly #admission: Admission
  readonly #context: JobContext
  readonly #started: () => Promise<Directory>

  constructor(admission: Admission, context: JobContext, started: () => Promise<Directory>) {
    this.#admission = admission
    this.#context = context
    this.#started = started
  }

  async run<T>(id: string, fn: JobFunction<T>, terms: JobTerms): Promise<T> {
    return this.#run(this.#open(this.#context.owner()), id, fn, terms)
  }

  /**
   * Calls `fn` in a scope of a tenant that the directory does not list yet, whatever its status. The tenant's container
   * serves this call alone, and has been disposed, with its connections, by the time the call settles.
   */
  async runUnlisted<T>(record: TenantRecord, fn: JobFunction<T>): Promise<T> {
    const job = this.#open(this.#context.owner())
    try {
      await this.#started()
      await this.#admission.admitUnlisted(job, record)
      return await this.#call(job, record, fn)
    } finally {
      await job.close()
      if (job.lease) await this.#admission.cache?.disposalOf([job.lease])
    }
  }

  async forEach<T>(fn: JobFunction<T>, terms: JobTerms, options: PassOptions): Promise<TenantOutcome<T>[]> {
    const { concurrency = DEFAULT_CONCURRENCY, signal } = options
    const { anyStatus } = terms
    // The pass is itself work, so that close() waits for the tenants whose turn has not come.
    const pass = this.#open(this.#context.owner())
    try {
      const records = (await (await this.#started()).list()).filter((record) => anyStatus || record.status === 'active')
      const outcomes: TenantOutcome<T>[] = new Array(records.length)
      await inParallel(records.entries(), concurrency, async ([index, record]) => {
        const tenant = toTenant(record)
        try {
          signal?.throwIfAborted()
          const value = await this.#run(this.#open(pass), record.id, fn, terms)
          outcomes[index] = { tenant, status: 'fulfilled', value }
        } catch (reason) {
          outcomes[index] = { tenant, status: 'rejected', reason }
        }
      })
      return outcomes
    } finally {
      await pass.close()
    }
  }

  /**
   * Calls `fn` with a lease on the tenant as it is now, on behalf of a request or job that has ended. A tenancy that is
   * draining still lets it in, since it is the rest of work that was let in before.
   */
  async resume<T>(ended: ScopeOwner, id: string, fn: (container: TenantContainer) => Promise<T>): Promise<T> {
    if (this.#admission.state === 'closed') throw closing()
    const work = new LateWork(this.#admission, ended)
    this.#admission.opened(work)
    try {
      const record = await (await this.#started()).byId(id)
      if (!record) throw new TenantNotFound(quote(id))
      await this.#admission.admit(work, record, work.anyStatus)
      const { lease } = work
      if (!lease) throw closing()
      const unit = this.#context.unit(id)
      return await this.#context.withJob(id, work, () => this.#context.withUnit(id, unit, () => fn(lease)))
    } finally {
      await work.close()
    }
  }

  async rehearse<T>(fn: () => Promise<T>): Promise<T> {
    const rehearsal = new Rehearsal(this.#admission)
    try {
      return await this.#context.withJob('', rehearsal, fn)
    } finally {
      rehearsal.closed = true
    }
  }

  current(): { tenant: Tenant; scope: AwilixContainer } | undefined {
    const owner = this.#context.owner()
    if (!owner?.tenant || owner.closed) return undefined
    return {
      tenant: owner.tenant,
      get scope() {
        return owner.scope
      },
    }
  }

  resolve(name: Name): unknown {
    const owner = this.#context.owner()
    if (owner?.tenant) return owner.scope.resolve(name)
    throw new NoCurrentTenant(
      `tenancy.resolve(${quote(label(name))}) was called where there is no tenant. Call it while a tenant's request is served, or inside tenancy.run(id, fn).`,
    )
  }

  #open(caller: ScopeOwner | undefined): Job {
    const { state } = this.#admission
    if (state === 'closed' || (state === 'draining' && (!caller || caller.closed))) throw closing()
    const job = new Job(this.#admission)
    this.#admission.opened(job)
    return job
  }

  async #run<T>(job: Job, given: string, fn: JobFunction<T>, { anyStatus, pgSettings }: JobTerms): Promise<T> {
    const caller = this.#context.owner()
    job.anyStatus = anyStatus
    job.pgSettings = pgSettings
    try {
      const directory = await this.#started()
      const id = typeof given === 'string' ? normalizeId(given) : undefined
      const record = id === undefined ? undefined : await directory.byId(id)
      if (!record) throw new TenantNotFound(quote(String(given)))
      // It is part of work under way, which may hold a transaction that a move is waiting for.
      if (caller?.tenant?.id === record.id && !caller.closed) await this.#admission.letIn(job, record, anyStatus)
      else await this.#admission.admit(job, record, anyStatus)
      return await this.#call(job, record, fn)
    } finally {
      await job.close()
    }
  }

  #call<T>(job: Job, record: TenantRecord, fn: JobFunction<T>): Promise<T> {
    // Awaited inside the job's context, since a drizzle query that `fn` returns starts only then.
    return this.#context.withJob(record.id, job, async () => await fn(job.scope))
  }
}
