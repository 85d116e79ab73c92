import type { OptionRule } from '../options.js'
import { BOOLEAN_RULE, checkOptions, FUNCTION_RULE, integerRule, listOf } from '../options.js'
import { toTenant } from '../stores/tenant.js'
import { LONGEST_TIMER_MS } from '../timings.js'
import { migrateAll } from './migrations/central.js'
import { findTenant, operate } from './operation.js'
import { createTenant, removeTenant, updateTenant } from './tenants.js'
import { createTransfers } from './transfer/transfers.js'
import type { MigrateOptions, Operations, Wiring } from './types.js'

export type {
  MigrateOptions,
  MigrationOutcome,
  MigrationProgress,
  MigrationReport,
  Operations,
  Tenants,
} from './types.js'

const STRINGS: OptionRule = ['an array of strings', listOf((item) => typeof item === 'string')]
const MIGRATE_RULES: Record<keyof MigrateOptions, OptionRule> = {
  tenants: STRINGS,
  dryRun: BOOLEAN_RULE,
  createDatabases: BOOLEAN_RULE,
  concurrency: integerRule(1, Number.MAX_SAFE_INTEGER),
  lockTimeoutMs: integerRule(0, LONGEST_TIMER_MS),
  markApplied: STRINGS,
  onProgress: FUNCTION_RULE,
}
const CREATE_RULES = { adopt: BOOLEAN_RULE, markApplied: STRINGS, seed: FUNCTION_RULE }

/** The way in: each call checks its options, and gets connections of its own. */
export function createOperations(wiring: Wiring): Operations {
  const { directory } = wiring
  return {
    async migrate(options = {}) {
      checkOptions(options, MIGRATE_RULES, 'migrate()')
      return operate(wiring, (operation) => migrateAll(operation, options))
    },
    tenants: {
      ...createTransfers(wiring),
      list: async () => (await directory.list()).map(toTenant),
      async get(id) {
        const record = await findTenant(directory, id)
        return record && toTenant(record)
      },
      async create(input, options = {}) {
        checkOptions(options, CREATE_RULES, 'tenants.create()')
        return toTenant(await operate(wiring, (operation) => createTenant(operation, input, options)))
      },
      update: async (id, changes) =>
        toTenant(await operate(wiring, (operation) => updateTenant(operation, id, changes))),
      async remove(id, options = {}) {
        checkOptions(options, { drop: BOOLEAN_RULE }, 'tenants.remove()')
        return toTenant(await operate(wiring, (operation) => removeTenant(operation, id, options)))
      },
    },
  }
}
