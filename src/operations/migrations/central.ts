import { TenantIndex } from '../../config/conflicts/tenant-index.js'
import { CENTRAL_ID } from '../../config/ids.js'
import type { CentralConfig } from '../../config/types.js'
import { ConfigInvalid } from '../../errors.js'
import type { OptionRule } from '../../options.js'
import { BOOLEAN_RULE, FUNCTION_RULE, integerRule, STRINGS_RULE } from '../../options.js'
import { LONGEST_TIMER_MS } from '../../timings.js'
import type { MigrateOptions, MigrationOutcome, MigrationReport } from '../migration-types.js'
import { requireTenant } from '../operation.js'
import { tenantsInCentral } from '../places/identity.js'
import type { Operation } from '../types.js'
import { migrate } from './migrate.js'

export const MIGRATE_RULES: Record<keyof MigrateOptions, OptionRule> = {
  tenants: STRINGS_RULE,
  dryRun: BOOLEAN_RULE,
  createDatabases: BOOLEAN_RULE,
  concurrency: integerRule(1, Number.MAX_SAFE_INTEGER),
  lockTimeoutMs: integerRule(0, LONGEST_TIMER_MS),
  markApplied: STRINGS_RULE,
  failFast: BOOLEAN_RULE,
  signal: ['an AbortSignal', (value) => value instanceof AbortSignal],
  onProgress: FUNCTION_RULE,
}

const NOTHING: MigrationReport = { ok: true, targets: [], warnings: [] }

/** Migrates the central database, if there is one, and then the tenants. */
export async function migrateAll(operation: Operation, options: MigrateOptions = {}): Promise<MigrationReport> {
  const { directory, log } = operation
  const { central, migrations } = directory.deployment
  if (central === undefined) return migrate(operation, options)
  const { tenants: named, onProgress, markApplied, ...common } = options
  const ids = named?.filter((id) => id !== CENTRAL_ID)
  const isNamed = named?.includes(CENTRAL_ID) === true
  const isAlone = isNamed && ids?.length === 0
  const hasWork = (folder: string | undefined) => folder !== undefined || common.createDatabases === true
  const doesCentral = isNamed || (named === undefined && hasWork(central.migrations))
  const doesTenants = !isAlone && (!doesCentral || ids !== undefined || hasWork(migrations))
  if (isNamed && !hasWork(central.migrations)) {
    throw new ConfigInvalid('The central database has no migrations. Set "central.migrations" to their folder.')
  }

  const chosen = await (ids ? Promise.all(ids.map((id) => requireTenant(directory, id))) : directory.list())
  const intruders = await tenantsInCentral(operation, chosen)
  if (intruders.length > 0) {
    throw new ConfigInvalid(
      `Nothing was migrated, because these tenants lead to the central database: ${intruders.slice(0, 5).join(', ')}. Give them another database.`,
    )
  }

  // The two folders may use the same tags, so marks are for the central database only when it is named alone.
  const marks = markApplied === undefined ? {} : { markApplied }
  const own = doesCentral
    ? await migrate(onCentral(operation, central), isAlone ? { ...common, ...marks } : common)
    : NOTHING
  const first = own.targets.map((target): MigrationOutcome => ({ ...target, tenants: [], central: true }))
  // The total is known only once the tenants' targets have been found.
  const untold = [...first]
  const tellFirst = async (total: number) => {
    for (const target of untold.splice(0)) {
      try {
        await onProgress?.({ done: 1, total, target })
      } catch (err) {
        log.error({ err }, 'The onProgress callback of migrate() threw')
      }
    }
  }
  const offset: MigrateOptions['onProgress'] = async ({ done, total, target }) => {
    await tellFirst(total + first.length)
    await onProgress?.({ done: done + first.length, total: total + first.length, target })
  }
  const signal = common.failFast && !own.ok ? AbortSignal.abort() : common.signal
  const rest = doesTenants
    ? await migrate(operation, { ...common, ...marks, tenants: ids, signal, onProgress: offset })
    : NOTHING
  await tellFirst(first.length)
  return {
    ok: own.ok && rest.ok,
    targets: [...first, ...rest.targets],
    warnings: [...own.warnings, ...rest.warnings],
    ...(rest.invalid && { invalid: rest.invalid }),
  }
}

/** A deployment whose only tenant is the central database, which `migrate` and `doctor` then treat like any other. */
export function onCentral(operation: Operation, { record, migrations }: CentralConfig): Operation {
  const { directory } = operation
  return {
    ...operation,
    schema: undefined,
    directory: {
      ...directory,
      deployment: { ...directory.deployment, migrations, central: undefined },
      list: async () => [record],
      invalid: () => [],
      neighbours: () => ({ index: new TenantIndex(directory.neighbours().index.rules), catalog: undefined }),
    },
  }
}
