import type { Sql } from 'postgres'
import type { Neighbours } from '../config/claims/tenant-index.js'
import { parseConnectionString } from '../config/connection-strings/connection-string.js'
import type { PoolConfig, TenantRecord } from '../config/types.js'
import type { AsyncContext } from '../context.js'
import { isOwnError } from '../errors.js'
import type { Logger } from '../log.js'
import { toTenant } from '../tenants/tenant.js'
import { createSharedParts, DrizzleContexts } from './drizzle/drizzle-contexts.js'
import { unavailable } from './failures.js'
import { IsolationVerdicts } from './isolation/isolation-verdicts.js'
import { SharingCheck } from './isolation/sharing-check.js'
import { checkDrizzleOptions } from './options.js'
import { ConnectionPools } from './pool/connection-pools.js'
import { Destinations } from './pool/destinations.js'
import type { Databases, DrizzleOptions, DrizzleSchema, PostgresOptions } from './types.js'
import type { ProviderContext } from './unit-of-work/connection-provider.js'
import { InertExecutor } from './unit-of-work/inert-executor.js'
import { Sandbox } from './unit-of-work/sandbox.js'
import type { Unit } from './unit-of-work/transaction-frame.js'
import { TransactionRouter } from './unit-of-work/transaction-router.js'

export interface DatabasesOptions {
  pool: PoolConfig
  schema?: DrizzleSchema
  drizzle?: DrizzleOptions
  postgres?: PostgresOptions
  log: Logger
  /** Without it, tenants are not compared with each other before they are served. */
  neighbours?: (() => Neighbours) | undefined
  context: AsyncContext<unknown, Unit>
}

export function createDatabases(options: DatabasesOptions): Databases {
  const { pool, schema, drizzle, postgres, log, neighbours, context } = options
  const detached = <T>(fn: () => T) => context.detached(fn)
  const parts = createSharedParts(schema, checkDrizzleOptions(drizzle))
  const destinations = new Destinations(postgres, pool, log)
  const pools = new ConnectionPools({ pool, log, detached })
  const sharing = neighbours && new SharingCheck(neighbours, withConnection, log)
  const verdicts = new IsolationVerdicts({ schema, sharing, log, detached })
  const providing: ProviderContext = {
    pools,
    destinations,
    verdicts,
    log,
    prepare: pool.prepare,
  }
  const shared = {
    ...providing,
    context,
    detached,
    sandbox: new Sandbox(providing),
    live: new Set<TransactionRouter>(),
    isClosed: false,
  }

  async function withConnection<T>(record: TenantRecord, url: string, fn: (sql: Sql) => Promise<T>): Promise<T> {
    const handle = pools.openHandle(record.id, 1, destinations.once(toTenant(record), url))
    try {
      const connection = await handle.acquire().catch((cause: unknown) => {
        throw isOwnError(cause) ? cause : unavailable(record.id, cause)
      })
      try {
        return await fn(connection.sql)
      } finally {
        connection.retired = true
        handle.release(connection)
      }
    } finally {
      await pools.closeHandle(handle)
    }
  }

  return {
    open: (record, tenant) =>
      new DrizzleContexts(record, parts, (url) => new TransactionRouter(record, tenant, url, shared)),
    openInert: (record) => new DrizzleContexts(record, parts, () => new InertExecutor()),
    withConnection,
    async disconnect(url) {
      const { server, database } = parseConnectionString(url)
      await pools.disconnect(server, database)
    },
    recheck() {
      verdicts.forget()
      pools.endBackOffs()
    },
    withRollback: (fn) => shared.sandbox.run(fn),
    stats: () => pools.stats(),
    tenantStats: () => pools.tenantStats(),
    async close() {
      shared.isClosed = true
      verdicts.forget()
      await Promise.all([...[...shared.live].map((router) => router.abort()), pools.close()])
    },
  }
}
