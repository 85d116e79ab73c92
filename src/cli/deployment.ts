import { centralRecord } from '../config/checks/check-central.js'
import type { CheckedConfig } from '../config/checks/check-config.js'
import { AsyncContext } from '../context.js'
import { createDatabases, type DatabasesOptions } from '../database/create-databases.js'
import type { PostgresOptions } from '../database/types.js'
import type { Unit } from '../database/unit-of-work/transaction-frame.js'
import type { Logger } from '../log.js'
import { openDirectoryWithMoves } from '../moves/move-events.js'
import { createDatabase } from '../operations/places/maintenance-database.js'
import type { Wiring } from '../operations/types.js'
import { isObject } from '../options.js'
import { databaseOf } from '../postgres/places.js'
import { explain, isMissingDatabase } from '../postgres/sqlstates.js'
import { catalogAddress } from '../stores/catalog/catalog-connection.js'
import { configOf, type DirectoryOptions } from '../stores/open-directory.js'
import { storeOptionsOf } from '../tenancy/options.js'
import { requireSupportedPeers } from '../tenancy/peers.js'
import type { AnyTenancyOptions } from '../tenancy/runtime.js'
import { paint, plain } from './terminal.js'

export interface OpenDeployment extends Wiring {
  postgres: PostgresOptions | undefined
}

export interface InvalidTenant {
  tenant: string
  error: string
}

/** The stored tenants that `directory.list()` leaves out, as when a variable of theirs is unset here. */
export function invalidTenants(directory: Wiring['directory']): InvalidTenant[] {
  return directory.invalid().map(({ tenant, error }) => ({ tenant, error: explain(error) }))
}

/** Opens the store and the databases for as long as `fn` runs. `createsCatalog` makes a missing catalog's database. */
export async function withDeployment<T>(
  options: AnyTenancyOptions,
  createsCatalog: boolean,
  fn: (opened: OpenDeployment) => Promise<T>,
): Promise<T> {
  requireSupportedPeers()
  const { schema, postgres, centralPostgres } = options
  const log = logger(warn)
  // The commands name each invalid tenant themselves, so the store's line about it would only say it twice.
  const storeLog = logger((first, message) => (isObject(first) && 'tenantId' in first) || warn(first, message))
  const store = { ...storeOptionsOf(options), log: storeLog, onChange: ignore, watch: false }
  const directory = await openDirectoryWithMoves(store).catch(async (error: unknown) => {
    if (!createsCatalog || !isMissingDatabase(error)) throw error
    await createCatalogDatabase(store)
    return openDirectoryWithMoves(store)
  })
  try {
    const databases = quietDatabases(directory.deployment.pool, { postgres, centralPostgres })
    try {
      return await fn({
        directory,
        databases,
        schema,
        postgres,
        log,
        drained: async () => {},
      })
    } finally {
      await databases.close()
    }
  } finally {
    await directory.close()
  }
}

/** Whoever creates a database owns it, so the central database's admin does, if that database is the catalog's. */
async function createCatalogDatabase(store: DirectoryOptions): Promise<void> {
  const input = configOf(store)
  const config = await new Promise<CheckedConfig>((resolve, reject) => input.load(resolve).catch(reject))
  await input.close()
  if (config.catalog === undefined) return
  const { url, options } = catalogAddress(config.catalog, store.catalogPostgres, store.postgres)
  const { pool, central } = config.deployment
  const isShared = central !== undefined && databaseOf(central.record) === databaseOf(centralRecord(url))
  const databases = quietDatabases(pool, { centralPostgres: options })
  await databases.withSessions((sessions) =>
    createDatabase(sessions, isShared ? central.record : centralRecord(url)).finally(() => databases.close()),
  )
}

/** Every failure to connect comes back as an error too, so the pool's log would only say it twice. */
function quietDatabases(pool: DatabasesOptions['pool'], own: Pick<DatabasesOptions, 'postgres' | 'centralPostgres'>) {
  return createDatabases({ pool, ...own, log: logger(ignore), context: new AsyncContext<unknown, Unit>() })
}

function ignore(): void {}

function warn(first: string | object, message?: unknown): void {
  const text = typeof first === 'string' ? first : String(message ?? '')
  process.stderr.write(`${paint('yellow', 'warning', process.stderr)} ${plain(text)}\n`)
}

function logger(write: typeof warn): Logger {
  const log = { trace: ignore, debug: ignore, info: ignore, warn: write, error: write, fatal: write, child: () => log }
  return log
}
