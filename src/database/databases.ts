import type { Sql } from 'postgres'
import { parseConnectionString } from '../config/connection-string.js'
import type { Neighbours } from '../config/tenant-index.js'
import type { PoolConfig, TenantRecord } from '../config/types.js'
import type { AsyncContext } from '../context.js'
import { isOwnError } from '../errors.js'
import type { Logger } from '../log.js'
import { toTenant } from '../tenants/tenant.js'
import { Destinations } from './destinations.js'
import { unavailable } from './failures.js'
import { InertSender } from './inert-sender.js'
import { IsolationVerdicts } from './isolation-verdicts.js'
import type { LinkContext } from './link.js'
import { checkDrizzleOptions } from './options.js'
import { Pools } from './pool/pools.js'
import { Sandbox } from './sandbox.js'
import { SharingCheck } from './sharing-check.js'
import { createSharedParts, Handles } from './tenant-data.js'
import type { Databases, DrizzleOptions, DrizzleSchema, PostgresOptions } from './types.js'
import type { Unit } from './unit.js'
import { Units } from './units.js'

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
  const pools = new Pools({ pool, log, detached })
  const sharing = neighbours && new SharingCheck(neighbours, withConnection, log)
  const verdicts = new IsolationVerdicts({ schema, sharing, log, detached })
  const links: LinkContext = {
    pools,
    destinations,
    verdicts,
    log,
    prepare: pool.prepare,
  }
  const shared = { ...links, context, detached, sandbox: new Sandbox(links), live: new Set<Units>(), isClosed: false }

  async function withConnection<T>(record: TenantRecord, url: string, fn: (sql: Sql) => Promise<T>): Promise<T> {
    const lane = pools.openLane(record.id, 1, destinations.once(toTenant(record), url))
    try {
      const connection = await lane.acquire().catch((cause: unknown) => {
        throw isOwnError(cause) ? cause : unavailable(record.id, cause)
      })
      try {
        return await fn(connection.sql)
      } finally {
        connection.retired = true
        lane.release(connection)
      }
    } finally {
      await pools.closeLane(lane)
    }
  }

  return {
    open: (record, tenant) => new Handles(record, parts, (url) => new Units(record, tenant, url, shared)),
    openInert: (record) => new Handles(record, parts, () => new InertSender()),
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
      await Promise.all([...[...shared.live].map((units) => units.abort()), pools.close()])
    },
  }
}
