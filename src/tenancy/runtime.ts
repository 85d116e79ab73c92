import type { AwilixContainer } from 'awilix'
import { settlesWithin } from '../async.js'
import { normalizeId } from '../config/ids.js'
import type { TenantRecord } from '../config/types.js'
import { Root } from '../containers/root.js'
import { Admission, closing } from '../containers/scopes/admission.js'
import { Jobs } from '../containers/scopes/jobs.js'
import type { ScopeOwner } from '../containers/scopes/scope-owner.js'
import { TenantCache } from '../containers/tenant-cache.js'
import type { VerifyReport } from '../containers/verify/report.js'
import { toError, verify } from '../containers/verify/verify.js'
import { AsyncContext } from '../context.js'
import { createDatabases } from '../database/create-databases.js'
import type { Results } from '../database/drizzle-types.js'
import type { Databases, DrizzleSchema, TenantConnectionStats, TenantDatabase, UnitOfWork } from '../database/types.js'
import type { Unit } from '../database/unit-of-work/transaction-frame.js'
import { ConfigInvalid } from '../errors.js'
import { forwardingLogger, stderrLogger } from '../log.js'
import { type DirectoryWithMoves, openDirectoryWithMoves } from '../moves/move-events.js'
import type { Operations, Wiring } from '../operations/types.js'
import { timings } from '../timings.js'
import { noticeTenantsBehind } from './behind.js'
import { OPEN_CENTRAL } from './central-db.js'
import type { Services, TenancyStats } from './cradle.js'
import { storeOptionsOf, type TenancyOptions } from './options.js'

/** The parts that need the tenants file, and so exist only once it has been read. */
export interface Opened {
  readonly directory: DirectoryWithMoves
  readonly databases: Databases
  readonly cache: TenantCache
  /** What the operations work with. */
  readonly wiring: Wiring
}

export type AnyTenancyOptions = TenancyOptions<Services, DrizzleSchema, object, Results>

const DRAIN_TIMEOUT_MS = 10_000

/** A tenancy's parts, and the order in which they start and stop. */
export class Runtime {
  readonly context = new AsyncContext<ScopeOwner, Unit>()
  readonly root: Root
  readonly admission: Admission
  readonly jobs: Jobs
  readonly drainTimeoutMs: number
  opened: Opened | undefined
  #opening: Promise<Opened> | undefined
  #starting: Promise<Opened> | undefined
  #closing: Promise<void> | undefined
  #operations: Operations | undefined

  constructor(
    readonly options: AnyTenancyOptions,
    private readonly tenancy: () => object,
  ) {
    this.drainTimeoutMs = options.drainTimeoutMs ?? DRAIN_TIMEOUT_MS
    this.root = new Root({
      container: options.container as AwilixContainer | undefined,
      injectionMode: options.injectionMode,
      lifecycle: options,
      services: options.services,
      configureTenant: options.configureTenant,
      tenancy,
      context: this.context,
      log: options.logger ?? stderrLogger(),
    })
    this.admission = new Admission(this.root)
    this.jobs = new Jobs(this.admission, this.context, async () => (await this.start()).directory)
  }

  /** Reads the tenants, once. A failure is not kept, so the next call tries again. */
  open(): Promise<Opened> {
    if (this.admission.state === 'closed') return Promise.reject(closing())
    this.#opening ??= this.context
      .detached(() => this.#open())
      .catch((error: unknown) => {
        this.#opening = undefined
        throw error
      })
    return this.#opening
  }

  /** `open`, then the check of the wiring, and then the singletons' `asyncInit`. */
  start(): Promise<Opened> {
    if (this.admission.state === 'closed') return Promise.reject(closing())
    if (this.root.calledFromStart) return this.open()
    this.#starting ??= this.#start().catch((error: unknown) => {
      this.#starting = undefined
      throw error
    })
    return this.#starting
  }

  /** Loads the operations on first use, since a process that only serves tenants never needs them. */
  async operations(): Promise<Operations> {
    const { wiring } = await this.open()
    if (this.#operations) return this.#operations
    const { createOperations } = await import('../operations/create-operations.js')
    if (this.admission.state === 'closed') throw closing()
    this.#operations ??= createOperations(wiring)
    return this.#operations
  }

  async verify(whose: 'first' | 'all'): Promise<VerifyReport> {
    const { directory, databases } = await this.open()
    const records = await directory.list().catch((err: unknown) => {
      // A store that is down keeps its tenants out, and must not keep the process from starting.
      this.root.log.warn({ err }, "Could not list the tenants, so no tenant's own wiring is checked")
      return []
    })
    const active = records.filter((record) => record.status === 'active')
    const never = () => new Promise(() => {})
    const inert = { run: never, forEach: never, migrate: never, start: never, verify: never, close: never }
    const setup = {
      root: this.root,
      open: databases.openInert.bind(databases),
      tenancy: {
        ...this.tenancy(),
        ...inert,
        [OPEN_CENTRAL]: (schema?: DrizzleSchema) => this.openCentral(schema, true),
      },
    }
    const chosen = whose === 'all' ? active : active.slice(0, 1)
    return this.context.detached(() => this.jobs.rehearse(() => verify(setup, chosen)))
  }

  openCentral(schema: DrizzleSchema | undefined, isInert = false): TenantDatabase<DrizzleSchema> {
    if (!this.opened) {
      throw new ConfigInvalid(
        'The central database was resolved before the tenancy started. Await tenancy.start() first.',
      )
    }
    const { central } = this.opened.directory.deployment
    if (central) return this.opened.databases.openCentral(central.record, schema, isInert)
    throw new ConfigInvalid(
      'asCentralDb() needs a central database. Add "central": { "connectionString": … } to the tenants file.',
    )
  }

  async evict(given: string): Promise<void> {
    const id = normalizeId(given)
    const cache = this.opened?.cache
    if (id === undefined || !cache) return
    cache.evict(id, 'evicted')
    // One that is in use goes when its last lease ends, which may be the caller's own.
    await cache.disposalOf(cache.retired(id).filter((container) => container.leases === 0))
  }

  close(drainMs = this.drainTimeoutMs): Promise<void> {
    this.#closing ??= this.context.detached(() => this.#close(drainMs))
    return this.#closing
  }

  async #open(): Promise<Opened> {
    const { schema, drizzle, results, postgres, centralPostgres } = this.options
    const log = forwardingLogger(() => this.root.log)
    const directory = await openDirectoryWithMoves({
      ...storeOptionsOf(this.options),
      log,
      onChange: (id, record) => this.#changed(id, record),
    })
    try {
      if (this.admission.state === 'closed') throw closing()
      const { neighbours, moves, deployment } = directory
      const given = { pool: deployment.pool, schema, drizzle, results, postgres, centralPostgres }
      const hasFolder = (deployment.migrations ?? deployment.central?.migrations) !== undefined
      const onMissingObject = hasFolder
        ? noticeTenantsBehind(async (record) => (await this.operations()).pendingFiles(record), log)
        : undefined
      const databases = createDatabases({ ...given, onMissingObject, log, context: this.context, neighbours, moves })
      const cache = new TenantCache(this.root, databases.open.bind(databases), deployment.cache)
      const wiring: Wiring = {
        directory,
        databases,
        schema,
        log,
        drained: (id) => this.#drained(id),
        inNewTenant: (record, fn) =>
          this.jobs.runUnlisted(record, (scope) => scope.resolve<UnitOfWork>('unitOfWork').run(() => fn(scope))),
      }
      this.admission.cache = cache
      this.admission.holdDuringMoves(directory)
      this.opened = { directory, databases, cache, wiring }
      return this.opened
    } catch (error) {
      await directory.close()
      throw error
    }
  }

  async #start(): Promise<Opened> {
    const opened = await this.open()
    const whose = this.options.verify ?? 'first'
    if (whose !== false) await this.#checkWiring(whose)
    await this.root.start()
    return opened
  }

  async #checkWiring(whose: 'first' | 'all'): Promise<void> {
    const report = await this.verify(whose)
    if (!report.ok) throw toError(report)
    if (report.unchecked.length > 0) {
      this.root.log.info({ unchecked: report.unchecked }, 'Some services will be checked only when they resolve')
    }
  }

  #changed(id: string, record: TenantRecord | undefined): void {
    if (record) this.opened?.cache.lives.changed(record, this.opened.directory.moves.hasHold(id))
    if (record) this.opened?.cache.evict(id, 'changed')
    else void this.context.detached(() => this.admission.remove(id, this.drainTimeoutMs))
  }

  async #drained(id: string): Promise<void> {
    const removal = this.context.detached(() => this.admission.remove(id, this.drainTimeoutMs))
    // A tenant that removes itself would otherwise wait for its own request.
    if (this.context.owner()?.tenant?.id !== id) await removal
  }

  async #close(drainMs: number): Promise<void> {
    const deadline = performance.now() + drainMs
    const stage = async (what: string, done: Promise<void> | undefined) => {
      const logged = done?.catch((err: unknown) => this.root.log.error({ err }, `Could not close ${what}`))
      if (!(await settlesWithin(logged, Math.max(deadline - performance.now(), timings.afterDrainDeadlineMs)))) {
        this.root.log.warn(`Gave up waiting for ${what} to close`)
      }
    }
    await this.admission.drain(drainMs)
    await settlesWithin(this.#opening, timings.afterDrainDeadlineMs)
    await stage('the tenant containers', this.opened?.cache.close())
    // A singleton's disposer may still write to the central database.
    const hasCentral = this.opened?.directory.deployment.central !== undefined
    if (hasCentral) await stage('the root container', this.root.dispose())
    await stage('the connections', this.opened?.databases.close())
    if (!hasCentral) await stage('the root container', this.root.dispose())
    await stage('the store', this.opened?.directory.close())
    this.context.close()
  }
}

export function statsOf({ opened, admission }: Runtime, perTenant: boolean): TenancyStats {
  const containers = opened?.cache.all() ?? []
  const cachedTenants = opened?.cache.size ?? 0
  const stats = {
    cachedTenants,
    retiredTenants: containers.length - cachedTenants,
    leases: containers.reduce((sum, container) => sum + container.leases, 0),
    inFlight: admission.count,
    servers: opened?.databases.stats() ?? [],
  }
  if (!perTenant) return stats

  const connections = opened?.databases.tenantStats() ?? new Map<string, TenantConnectionStats>()
  const leases = new Map([...connections.keys()].map((id) => [id, 0]))
  for (const container of containers) leases.set(container.id, (leases.get(container.id) ?? 0) + container.leases)
  const tenants = [...leases].map(([id, count]) => ({
    id,
    leases: count,
    connections: connections.get(id) ?? { inUse: 0, waiting: 0 },
  }))
  return { ...stats, tenants }
}
