import { resolve } from 'node:path'
import type { TenantInput, TenantRecord } from '../../config/types.js'
import { ConfigInvalid, ProvisioningFailed, quote } from '../../errors.js'
import {
  BOOLEAN_RULE,
  checkOptions,
  FUNCTION_RULE,
  integerRule,
  type OptionRules,
  STRINGS_RULE,
} from '../../options.js'
import { toTenant } from '../../stores/tenant.js'
import { LONGEST_TIMER_MS } from '../../timings.js'
import { PLACE_KEYS } from '../move-types.js'
import { createWith } from '../provisioning/provision.js'
import type { ImportOptions, Transfers } from '../transfer-types.js'
import { inQueue, inQueueFor, type TurnOptions, withTurn } from '../turns.js'
import type { Wiring } from '../types.js'
import { readMark } from './fence/mark.js'
import { type Filled, fillTenant, finishFill, type Origin } from './fill-tenant.js'
import { readExport } from './folder/read-export.js'
import { writeExport } from './folder/write-export.js'
import { sharedTablesWarning } from './load/load-copy.js'
import { moveTenant } from './move/move.js'
import { appliedMigrations, checkNonePartlyApplied, filesOf } from './place/applied-migrations.js'
import { restoreTenant } from './restore.js'
import { type TakeSnapshot, withSource } from './snapshot.js'
import type { TenantCopy } from './tenant-copy.js'
import { requireConnections, runTransfer, type Transfer } from './transfer.js'

const RULES: OptionRules = {
  onProgress: FUNCTION_RULE,
  signal: ['an AbortSignal', (value) => value instanceof AbortSignal],
}
const IMPORT_RULES = { ...RULES, skipTables: STRINGS_RULE }
const HOLD_RULE = integerRule(1, LONGEST_TIMER_MS)
const RESTORE_RULES = { ...IMPORT_RULES, holdMs: HOLD_RULE }
const MOVE_RULES = { ...RULES, holdMs: HOLD_RULE, dryRun: BOOLEAN_RULE }
/** The store checks the values, as it does for an update. */
const PLACE_RULES: OptionRules = Object.fromEntries(PLACE_KEYS.map((key) => [key, ['', () => true]]))

function checkFolder(folder: unknown, caller: string): void {
  if (typeof folder !== 'string' || folder === '') throw new ConfigInvalid(`${caller} needs the path of a folder.`)
}

const exportOrigin = (copy: TenantCopy): Origin => ({
  name: 'The export',
  migrations: copy.migrations,
  take: (use) => use(copy),
  connections: 0,
})

export function createTransfers(wiring: Wiring): Transfers {
  /** Runs a transfer of a tenant that exists, under its lock from before the first step. */
  function withTenant<T extends object>(
    id: string,
    verb: string,
    options: ImportOptions,
    turn: TurnOptions,
    fn: (transfer: Transfer, record: TenantRecord, confirm: () => Promise<void>) => Promise<T>,
  ) {
    return inQueueFor(wiring, id, options.signal, (began) =>
      runTransfer(wiring, `Tenant "${began.id}" was not ${verb}.`, options, (transfer) =>
        withTurn(transfer, began, turn, async (record, confirm) => {
          await transfer.report('check')
          return fn(transfer, record, confirm)
        }),
      ),
    )
  }

  async function createFrom(transfer: Transfer, input: TenantInput, origin: Origin) {
    filesOf(origin.migrations, transfer.files, origin.name)
    let filled: Filled | undefined
    try {
      const created = await createWith(transfer, input, async (record, others) => {
        filled = await fillTenant(transfer, record, others, origin)
      })
      await finishFill(transfer, created)
      return { tenant: toTenant(created), rows: filled?.rows ?? 0 }
    } finally {
      await filled?.turn?.release()
    }
  }

  return {
    async export(id, folder, options = {}) {
      checkFolder(folder, 'tenants.export()')
      checkOptions(options, RULES, 'tenants.export()')
      return withTenant(id, 'exported', options, { isShared: true, givesWayBelow: 3 }, (transfer, record, confirm) =>
        withLiveSource(transfer, record, confirm, false, async (takeSnapshot) => {
          const { tables, sharedTables } = await writeExport(transfer, resolve(folder), takeSnapshot)
          if (sharedTables.length > 0) transfer.warn(sharedTablesWarning(sharedTables))
          return { rows: tables.reduce((sum, { rows }) => sum + rows, 0) }
        }),
      )
    },

    async import(input, folder, options = {}) {
      checkFolder(folder, 'tenants.import()')
      checkOptions(options, IMPORT_RULES, 'tenants.import()')
      requireConnections(wiring, 2)
      const fill = async (transfer: Transfer) => {
        await transfer.report('check')
        return createFrom(transfer, input, exportOrigin(await readExport(resolve(folder), transfer.signal)))
      }
      const outcome = `Tenant ${quote(String(input?.id))} was not imported.`
      return inQueue(wiring, options.signal, () => runTransfer(wiring, outcome, options, fill))
    },

    async clone(id, input, options = {}) {
      checkOptions(options, RULES, 'tenants.clone()')
      requireConnections(wiring, 3)
      return withTenant(id, 'cloned', options, { isShared: true }, (transfer, record, confirm) =>
        withLiveSource(transfer, record, confirm, true, async (take) => {
          // A snapshot that stayed open while the new place is built would hold up a concurrent index build there.
          const migrations = await transfer.sessions.open({ record, signal: transfer.signal }, async (session) => {
            const applied = await appliedMigrations(session, transfer.files)
            await checkNonePartlyApplied(session, applied)
            return applied
          })
          return createFrom(transfer, input, { name: "The tenant's data", migrations, take, connections: 2 })
        }),
      )
    },

    async restore(id, folder, options = {}) {
      checkFolder(folder, 'tenants.restore()')
      checkOptions(options, RESTORE_RULES, 'tenants.restore()')
      requireConnections(wiring, 2)
      return withTenant(id, 'restored', options, {}, async (transfer, record, confirm) => {
        const copy = await readExport(resolve(folder), transfer.signal)
        if (copy.tenant.id !== record.id) {
          transfer.warn(`The export is of tenant ${quote(copy.tenant.id)}, and not of "${record.id}".`)
        }
        return restoreTenant(transfer, record, exportOrigin(copy), confirm, options.holdMs)
      })
    },

    async move(id, place, options = {}) {
      checkOptions(place, PLACE_RULES, 'the place of tenants.move()')
      checkOptions(options, MOVE_RULES, 'tenants.move()')
      requireConnections(wiring, 3)
      return withTenant(id, 'moved', options, {}, (transfer, record) =>
        moveTenant(transfer, record, place, options).finally(() => wiring.databases.recheck()),
      )
    },
  }
}

/** As `withSource`, but refuses a copy that the tenant has left: this process may not have heard of the move. */
async function withLiveSource<T>(
  transfer: Transfer,
  record: TenantRecord,
  confirm: () => Promise<void>,
  withShared: boolean,
  fn: (takeSnapshot: TakeSnapshot) => Promise<T>,
): Promise<T> {
  if ((await transfer.sessions.open({ record, signal: transfer.signal }, readMark))?.state === 'moved') {
    throw new ProvisioningFailed('Its record leads to an old, fenced copy. "tenantry doctor" says what to do.')
  }
  const further = Object.keys(record.databases).map((name) => quote(name))
  if (further.length > 0) transfer.warn(`Only the main database was copied, not ${further.join(', ')} in "databases".`)
  // A snapshot that began while the lock was held is of this tenant, whatever happens later.
  return withSource(transfer, record, { withShared }, (take) =>
    fn((use, signal) => take((copy) => confirm().then(() => use(copy)), signal)),
  )
}
