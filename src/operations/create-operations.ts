import { BOOLEAN_RULE, checkOptions, FUNCTION_RULE, STRINGS_RULE } from '../options.js'
import { toTenant } from '../stores/tenant.js'
import { MIGRATE_RULES, migrateAll } from './migrations/central.js'
import { operate } from './operation.js'
import { readPending, readStatus } from './status.js'
import { createTenant, updateTenant } from './tenants.js'
import { removeTenant } from './transfer/leftovers/remove.js'
import { createTransfers } from './transfer/transfers.js'
import type { Operations, Wiring } from './types.js'

const CREATE_RULES = { adopt: BOOLEAN_RULE, markApplied: STRINGS_RULE, seed: FUNCTION_RULE }

/** The way in: each call checks its options, and gets connections of its own. */
export function createOperations(wiring: Wiring): Operations {
  return {
    async migrate(options = {}) {
      checkOptions(options, MIGRATE_RULES, 'migrate()')
      return operate(wiring, (operation) => migrateAll(operation, options))
    },
    pendingFiles: (record) => operate(wiring, (operation) => readPending(operation, record)),
    tenants: {
      status: () => operate(wiring, readStatus),
      ...createTransfers(wiring),
      async create(input, options = {}) {
        checkOptions(options, CREATE_RULES, 'tenants.create()')
        return toTenant(await operate(wiring, (operation) => createTenant(operation, input, options)))
      },
      update: async (id, changes) =>
        toTenant(await operate(wiring, (operation) => updateTenant(operation, id, changes))),
      async remove(id, options = {}) {
        checkOptions(options, { drop: BOOLEAN_RULE }, 'tenants.remove()')
        return toTenant(await removeTenant(wiring, id, options))
      },
    },
  }
}
