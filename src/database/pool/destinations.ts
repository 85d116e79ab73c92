import { createHash } from 'node:crypto'
import { drizzle } from 'drizzle-orm/postgres-js'
import { parseConnectionString } from '../../config/connection-strings/connection-string.js'
import { driverOptions } from '../../config/connection-strings/driver-options.js'
import { tlsWeakness } from '../../config/connection-strings/tls.js'
import type { PoolConfig } from '../../config/types.js'
import type { Logger } from '../../log.js'
import type { Tenant } from '../../stores/tenant.js'
import { checkDriverOptions } from '../options.js'
import type { DriverOptions, PostgresOptions } from '../types.js'
import type { Destination } from './database-pool.js'

/** Works out where a tenant's connections lead, with which driver options, and so who may share them. */
export class Destinations {
  readonly #identities = new WeakMap<object, number>()
  readonly #warnings = new Set<string>()
  #count = 0

  constructor(
    private readonly postgres: PostgresOptions | undefined,
    private readonly pool: PoolConfig,
    private readonly log: Logger,
  ) {
    if (typeof postgres !== 'function') checkDriverOptions(postgres)
  }

  forTenant(tenant: Tenant, url: string): Destination {
    const own = this.#optionsOf(tenant)
    const use = tenant.isolation === 'database' ? 'own' : 'shared'
    const identity = JSON.stringify([use === 'own' ? tenant.id : null, url, this.#describe(own)])
    const key = createHash('sha256').update(identity).digest('base64')
    // drizzle replaces some of a client's parsers and serializers, and its columns rely on that.
    return { ...this.#destination(url, own, use, key), setUp: (client) => drizzle({ client }) }
  }

  /** For migrations and audits, which read results as the driver gives them, and may run for long. */
  once(tenant: Tenant, url: string): Destination {
    const { types, transform, infer, fetch_types, query_timeout, ...own } = this.#optionsOf(tenant)
    // The driver would read every array type of the database for each connection, and each schema has its own.
    return this.#destination(url, { ...own, fetch_types: false }, 'once', `once ${this.#count++}`)
  }

  #optionsOf(tenant: Tenant): DriverOptions {
    return checkDriverOptions(typeof this.postgres === 'function' ? this.postgres(tenant) : this.postgres)
  }

  #destination(url: string, own: DriverOptions, use: Destination['use'], key: string): Destination {
    const { server, database, user } = parseConnectionString(url)
    const options = (): DriverOptions => {
      this.#warnOfWeakTls(url, own)
      const base = driverOptions(url, own)
      return {
        onnotice: ({ severity, message }) => this.log.debug({ server, database, severity }, message),
        ...base,
        connect_timeout: Math.min(base.connect_timeout || Infinity, this.pool.acquireTimeoutMs / 1000),
        // Only the application's statements are ever prepared, so that a pooler needs no setting.
        prepare: use !== 'once' && this.pool.prepare,
      }
    }
    return { key, server, database, user, use, options }
  }

  /** Once for each server. */
  #warnOfWeakTls(url: string, own: DriverOptions): void {
    const weakness = tlsWeakness(url, own)
    if (!weakness || this.#warnings.has(weakness.problem)) return
    this.#warnings.add(weakness.problem)
    this.log.warn(`${weakness.problem} ${weakness.fix}`)
  }

  /** Plain data by its value, and anything else, such as a function, by its identity. */
  #describe(value: unknown): unknown {
    if (typeof value !== 'function' && (typeof value !== 'object' || value === null)) return `${typeof value} ${value}`
    if (Array.isArray(value)) return value.map((item) => this.#describe(item))
    if (Buffer.isBuffer(value)) return `bytes ${value.toString('base64')}`
    if (Object.getPrototypeOf(value) === Object.prototype) {
      return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, this.#describe(item)]))
    }
    if (!this.#identities.has(value)) this.#identities.set(value, this.#count++)
    return this.#identities.get(value)
  }
}
