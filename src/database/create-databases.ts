import type { Neighbours } from '../config/conflicts/tenant-index.js'
import { CENTRAL_ID } from '../config/ids.js'
import type { PoolConfig } from '../config/types.js'
import type { AsyncContext } from '../context.js'
import type { Logger } from '../log.js'
import type { MoveEvents } from '../moves/move-events.js'
import type { AdminSessions } from '../postgres/admin-session.js'
import { serverOf } from '../postgres/places.js'
import { toTenant } from '../stores/tenant.js'
import { AdminConnections } from './admin-connections.js'
import { createSharedParts, DrizzleContexts } from './drizzle/drizzle-contexts.js'
import type { Results } from './drizzle-types.js'
import { IsolationVerdicts } from './isolation/isolation-verdicts.js'
import { SharingCheck } from './isolation/sharing-check.js'
import { checkDriverOptions, checkDrizzleOptions } from './options.js'
import { ConnectionPools } from './pool/connection-pools.js'
import { Destinations } from './pool/destinations.js'
import { GuardContext } from './statements/guards/guard-context.js'
import type { Databases, DriverOptions, DrizzleOptions, DrizzleSchema, PostgresOptions } from './types.js'
import type { ProviderContext } from './unit-of-work/connection-provider.js'
import { InertExecutor } from './unit-of-work/query-executor.js'
import { Sandbox } from './unit-of-work/sandbox.js'
import type { Unit } from './unit-of-work/transaction-frame.js'
import { TransactionRouter } from './unit-of-work/transaction-router.js'

export interface DatabasesOptions {
  pool: PoolConfig
  schema?: DrizzleSchema
  drizzle?: DrizzleOptions
  results?: Results | undefined
  postgres?: PostgresOptions
  centralPostgres?: DriverOptions
  log: Logger
  /** Without it, tenants are not compared with each other before they are served. */
  neighbours?: (() => Neighbours) | undefined
  /** Without it, a `db` stays where it was opened when its tenant is moved. */
  moves?: MoveEvents | undefined
  onMissingObject?: ProviderContext['onMissingObject']
  context: AsyncContext<unknown, Unit>
}

export function createDatabases(options: DatabasesOptions): Databases {
  const { pool, schema, drizzle, log, neighbours, context } = options
  const detached = <T>(fn: () => T) => context.detached(fn)
  const parts = createSharedParts(schema, checkDrizzleOptions(drizzle), options.results)
  const destinations = new Destinations(driverOptionsOf(options), pool, log)
  const centralServer = () => {
    const central = neighbours?.().central
    return central && serverOf(central.connectionString)
  }
  const pools = new ConnectionPools({ pool, log, detached, centralServer })
  const sharing = neighbours && new SharingCheck(neighbours, withSessions, log)
  const withSpareSessions = pool.maxConnections === 1 ? undefined : withSessions
  const verdicts = new IsolationVerdicts({ schema, sharing, log, detached, withSpareSessions })
  const providing: ProviderContext = {
    pools,
    destinations,
    verdicts,
    guards: new GuardContext(log, neighbours),
    log,
    prepare: pool.prepare,
    detached,
    onMissingObject: options.onMissingObject,
  }
  const shared = {
    ...providing,
    moves: options.moves,
    context,
    sandbox: new Sandbox(providing),
    live: new Set<TransactionRouter>(),
    isClosed: false,
  }

  let centralRouter: TransactionRouter | undefined

  function withSessions<T>(fn: (sessions: AdminSessions) => Promise<T>): Promise<T> {
    const connections = new AdminConnections(pools, destinations)
    return fn(connections).finally(() => connections.close())
  }

  return {
    open: (record, tenant) =>
      new DrizzleContexts(record, parts, (url) => new TransactionRouter(record, tenant, url, shared)),
    openInert: (record) => new DrizzleContexts(record, parts, () => new InertExecutor()),
    openCentral(record, centralSchema, isInert) {
      centralRouter ??= new TransactionRouter(record, toTenant(record), record.connectionString, shared)
      const executor = isInert ? new InertExecutor() : centralRouter
      return new DrizzleContexts(
        record,
        createSharedParts(centralSchema, drizzle ?? {}, options.results),
        () => executor,
      ).db
    },
    withSessions,
    recheck() {
      verdicts.forget()
      pools.endBackOffs()
    },
    withRollback: (fn) => shared.sandbox.run(fn),
    stats: () => pools.stats(),
    tenantStats() {
      const stats = pools.tenantStats()
      stats.delete(CENTRAL_ID)
      return stats
    },
    async close() {
      shared.isClosed = true
      verdicts.forget()
      await Promise.all([...[...shared.live].map((router) => router.abort()), pools.close()])
    },
  }
}

/** A `postgres` function is written for tenants, so it is never called for the central database. */
function driverOptionsOf({ postgres, centralPostgres }: DatabasesOptions): PostgresOptions {
  const common = typeof postgres === 'function' ? undefined : checkDriverOptions(postgres)
  const central = centralPostgres ? checkDriverOptions(centralPostgres, 'centralPostgres') : common
  return (tenant) => {
    if (tenant.id === CENTRAL_ID) return central
    return typeof postgres === 'function' ? postgres(tenant) : common
  }
}
