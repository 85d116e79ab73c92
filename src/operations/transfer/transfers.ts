import { resolve } from 'node:path'
import type { PoolConfig, TenantInput, TenantRecord } from '../../config/types.js'
import { BASE_CAP } from '../../database/pool/growing-cap.js'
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
import type { TransferOptions } from '../move-types.js'
import { PLACE_KEYS } from '../move-types.js'
import { requireTenant } from '../operation.js'
import { createWith } from '../provisioning/provision.js'
import type { Transfers } from '../transfer-types.js'
import type { Wiring } from '../types.js'
import { readMark } from './fence/mark.js'
import { fillTenant, finishFill, type Origin } from './fill-tenant.js'
import { readExport } from './folder/read-export.js'
import { writeExport } from './folder/write-export.js'
import { sharedTablesWarning } from './load/load-copy.js'
import { moveTenant } from './move/move.js'
import { filesOf } from './place/applied-migrations.js'
import { type TakeSnapshot, withSource } from './snapshot.js'
import { requireConnections, runTransfer, type Transfer } from './transfer.js'

const RULES: OptionRules = {
  onProgress: FUNCTION_RULE,
  signal: ['an AbortSignal', (value) => value instanceof AbortSignal],
}
const IMPORT_RULES = { ...RULES, skipTables: STRINGS_RULE }
const MOVE_RULES = { ...RULES, holdMs: integerRule(1, LONGEST_TIMER_MS), dryRun: BOOLEAN_RULE }
/** The store checks the values, as it does for an update. */
const PLACE_RULES: OptionRules = Object.fromEntries(PLACE_KEYS.map((key) => [key, ['', () => true]]))

function checkFolder(folder: unknown, caller: string): void {
  if (typeof folder !== 'string' || folder === '') throw new ConfigInvalid(`${caller} needs the path of a folder.`)
}

export function createTransfers(wiring: Wiring): Transfers {
  const { directory } = wiring
  const queue = new TransferQueue(() => directory.deployment.pool)

  /** Runs a transfer of a tenant that exists, from where that tenant is when its turn comes. */
  function withTenant<T extends object>(
    id: string,
    verb: string,
    options: TransferOptions,
    fn: (transfer: Transfer, record: TenantRecord) => Promise<T>,
  ) {
    return queue.take(options.signal, async () => {
      const record = await requireTenant(directory, id)
      return runTransfer(wiring, `Tenant "${record.id}" was not ${verb}.`, options, (transfer) => fn(transfer, record))
    })
  }

  async function createFrom(transfer: Transfer, input: TenantInput, origin: Origin) {
    filesOf(origin.migrations, transfer.files, origin.name)
    let rows = 0
    const created = await createWith(transfer, input, async (record, others) => {
      rows = await fillTenant(transfer, record, others, origin)
    })
    await finishFill(transfer, created)
    return { tenant: toTenant(created), rows }
  }

  return {
    async export(id, folder, options = {}) {
      checkFolder(folder, 'tenants.export()')
      checkOptions(options, RULES, 'tenants.export()')
      return withTenant(id, 'exported', options, (transfer, record) =>
        withLiveSource(transfer, record, false, async (takeSnapshot) => {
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
        const copy = await readExport(resolve(folder), transfer.signal)
        return createFrom(transfer, input, {
          name: 'The export',
          migrations: copy.migrations,
          take: (use) => use(copy),
        })
      }
      const outcome = `Tenant ${quote(String(input?.id))} was not imported.`
      return queue.take(options.signal, () => runTransfer(wiring, outcome, options, fill))
    },

    async clone(id, input, options = {}) {
      checkOptions(options, RULES, 'tenants.clone()')
      requireConnections(wiring, 3)
      return withTenant(id, 'cloned', options, (transfer, record) =>
        withLiveSource(transfer, record, true, async (take) => {
          // A snapshot that stayed open while the new place is built would hold up a concurrent index build there.
          const migrations = await take(async (copy) => copy.migrations)
          return createFrom(transfer, input, { name: "The tenant's data", migrations, take })
        }),
      )
    },

    async move(id, place, options = {}) {
      checkOptions(place, PLACE_RULES, 'the place of tenants.move()')
      checkOptions(options, MOVE_RULES, 'tenants.move()')
      requireConnections(wiring, 3)
      return withTenant(id, 'moved', options, (transfer, record) =>
        moveTenant(transfer, record, place, options).finally(() => wiring.databases.recheck()),
      )
    },
  }
}

/** As `withSource`, but refuses a copy that the tenant has left: this process may not have heard of the move. */
async function withLiveSource<T>(
  transfer: Transfer,
  record: TenantRecord,
  withShared: boolean,
  fn: (takeSnapshot: TakeSnapshot) => Promise<T>,
): Promise<T> {
  if ((await transfer.sessions.open({ record, signal: transfer.signal }, readMark))?.state === 'moved') {
    throw new ProvisioningFailed('Its record leads to an old, fenced copy. "tenantry doctor" says what to do.')
  }
  const further = Object.keys(record.databases).map((name) => quote(name))
  if (further.length > 0) transfer.warn(`Only the main database was copied, not ${further.join(', ')} in "databases".`)
  return withSource(transfer, record, { withShared }, fn)
}

/** The most that one transfer holds at once. */
const CONNECTIONS = 3

/**
 * Lets only so many transfers run at once that they take half of the cap on connections. Each holds one connection while
 * it waits for the next, so a burst of sign-ups that clone a template would otherwise starve itself and every request.
 */
class TransferQueue {
  readonly #waiting = new Set<() => void>()
  #running = 0

  constructor(private readonly pool: () => PoolConfig) {}

  async take<T>(signal: AbortSignal | undefined, fn: () => Promise<T>): Promise<T> {
    const { maxConnections = BASE_CAP } = this.pool()
    if (this.#running < Math.max(1, Math.floor(maxConnections / 2 / CONNECTIONS))) this.#running++
    else await this.#wait(signal)
    try {
      return await fn()
    } finally {
      const [next] = this.#waiting
      if (next) next()
      else this.#running--
    }
  }

  #wait(signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted()
    return new Promise((resolve, reject) => {
      const leave = () => {
        this.#waiting.delete(leave)
        signal?.removeEventListener('abort', leave)
        if (signal?.aborted) reject(signal.reason)
        else resolve()
      }
      this.#waiting.add(leave)
      signal?.addEventListener('abort', leave)
    })
  }
}
