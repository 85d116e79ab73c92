import { migrateAll } from './migrations/central.js'
import { createTenants } from './tenants.js'
import type { Operations, Wiring } from './types.js'

export type {
  MigrateOptions,
  MigrationOutcome,
  MigrationProgress,
  MigrationReport,
  Operations,
  Tenants,
} from './types.js'

export function createOperations(wiring: Wiring): Operations {
  return { migrate: (options) => migrateAll(wiring, options), tenants: createTenants(wiring) }
}
