import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { placeOf } from '../../../postgres/places.js'
import { USE_TRANSFER_POLICY } from '../../../postgres/policies.js'
import { unlessMissing } from '../../../postgres/sqlstates.js'
import { hasClaim } from '../fence/claim.js'
import { appliedMigrations } from '../place/applied-migrations.js'
import { makePartitions } from '../place/partitions.js'
import { raiseCachedSequences } from '../place/sequences.js'
import { isBesideRows, isTenants, type PlaceTable, readPlaceTables } from '../place/tables.js'
import { addTransferPolicies, removeTransferPolicies, tablesWithHiddenRows } from '../place/transfer-policy.js'
import { findUnmade, warnOfUnmade } from '../place/unmade.js'
import { showNames, type TenantCopy } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { TIDY_ATTEMPTS, tidyUp } from '../transfer.js'
import { checkFits, loadCopy, rehearseLoad } from './load-copy.js'
import { unmadeTables, withoutSkipped } from './match-tables.js'
import { isGuarded, remake, SILENCE_TRIGGERS, writeTriggers } from './shared-triggers.js'

const ATTEMPTS = 10

/** A migrated place that is ready to take a tenant's data. */
export interface Destination {
  /** Replaces the tenant's data there with the copy's, all or nothing, and gives the number of rows. `first` and `last` run in the same transaction. */
  load(
    copy: TenantCopy,
    signal?: AbortSignal,
    first?: (session: AdminSession, tables: PlaceTable[]) => Promise<void>,
    last?: () => unknown,
  ): Promise<number>
  /** Runs `fn` in one transaction that has the ledger's lock, reaches all the tenant's rows, and fires no guarded trigger. */
  write<T>(fn: (session: AdminSession, tables: PlaceTable[]) => Promise<T>, signal?: AbortSignal): Promise<T>
}

export interface DestinationOptions {
  /** The tenant lives there. So the place needs no claim, and a load deletes the tenant's rows of shared tables too. */
  replaces?: boolean
}

const sharedAmong = (tables: PlaceTable[]) => tables.filter(({ holding }) => holding === 'rows')

/** The tables that a load writes through their policies. */
const policedAmong = async (session: AdminSession, tables: PlaceTable[]) =>
  (await isBesideRows(session)) ? tables.filter(isTenants) : sharedAmong(tables)

/** Makes the tables that tenants share ready for a load, which may wait for locks, and puts them back after `fn`. */
export async function withDestination<T>(
  transfer: Transfer,
  record: TenantRecord,
  fn: (destination: Destination) => Promise<T>,
  { replaces = false }: DestinationOptions = {},
): Promise<T> {
  const { sessions } = transfer
  let policed: PlaceTable[] = []

  async function prepare(session: AdminSession): Promise<void> {
    const hidden = await session.transaction(async () => {
      policed = await policedAmong(session, await readPlaceTables(session))
      return tablesWithHiddenRows(session, policed, true)
    })
    await addTransferPolicies(session, hidden)
    await guardTriggers(session, sharedAmong(policed), true)
  }

  async function tablesIfReady(session: AdminSession): Promise<PlaceTable[] | undefined> {
    await session.lockLedger()
    if (!replaces && !(await hasClaim(session))) {
      throw new ProvisioningFailed(`Another tenant has taken the ${placeOf(record)} meanwhile. Choose another place.`)
    }
    const tables = await readPlaceTables(session)
    const rows = sharedAmong(tables)
    await session.run(rows.map(({ source }) => `lock table ${source} in row exclusive mode`))
    // Another load into this database may have tidied up since this one prepared.
    if (!(await writeTriggers(session, rows)).every(isGuarded)) return undefined
    if ((await tablesWithHiddenRows(session, await policedAmong(session, tables), true)).length > 0) return undefined
    return tables
  }

  const write: Destination['write'] = (use, signal = transfer.signal) =>
    sessions.open({ record, signal }, async (session) => {
      for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
        const settings = [USE_TRANSFER_POLICY, SILENCE_TRIGGERS]
        const useIfReady = async () => {
          const tables = await tablesIfReady(session)
          return tables && { result: await use(session, tables) }
        }
        const written = await session.transaction(useIfReady, undefined, settings)
        if (written) return written.result
        await prepare(session)
      }
      throw new ProvisioningFailed('The tables at the new place keep changing. Try again when no migration is running.')
    })
  const load: Destination['load'] = async (whole, signal = transfer.signal, first, last) => {
    const copy = withoutSkipped(transfer, whole)
    await sessions.open({ record, signal }, async (session) => {
      const unmade = await makePartitions(session, copy.partitions)
      if (unmade.length > 0) {
        transfer.warn(
          `The new place divides its tables in another way, so the rows of the partition ${showNames(unmade)} go into other partitions.`,
        )
      }
      await raiseCachedSequences(session, copy.sequences, replaces)
    })
    return write(async (session, tables) => {
      await first?.(session, tables)
      const rows = await loadCopy(transfer, session, copy, tables, replaces)
      await last?.()
      return rows
    }, signal)
  }

  try {
    await sessions.open({ record, signal: transfer.signal }, prepare)
    return await fn({ load, write })
  } finally {
    if (policed.length > 0) {
      await tidyUp(transfer, record, "a load's trigger conditions and policy", async (session) => {
        await guardTriggers(session, sharedAmong(policed), false, TIDY_ATTEMPTS)
        await removeTransferPolicies(session, policed, TIDY_ATTEMPTS)
      })
    }
  }
}

/**
 * Refuses a copy that a load would refuse for its tables, its keys or its old rows. It changes nothing. A place that is
 * not migrated yet, or does not exist, is judged by the migration files.
 */
export async function rehearse(transfer: Transfer, record: TenantRecord, copy: TenantCopy): Promise<void> {
  const { sessions, signal, files } = transfer
  const isRehearsed = await unlessMissing(
    sessions.open({ record, signal }, async (session) => {
      if ((await appliedMigrations(session, files)).length < Math.max(1, files.length)) return false
      await session.transaction(async () => rehearseLoad(transfer, session, copy, await readPlaceTables(session)))
      return true
    }),
  )
  if (isRehearsed) return
  const unmade = findUnmade(copy, files)
  if (unmade.tables.length > 0 && !unmade.isGuess) throw unmadeTables(unmade.tables)
  warnOfUnmade(transfer, unmade)
  if (record.isolation === 'row') await checkFits(copy, () => true)
}

/** One trigger a transaction, so that a lock is never held while another is awaited. */
export async function guardTriggers(
  session: AdminSession,
  tables: readonly { oid: string }[],
  guarded: boolean,
  attempts?: number,
) {
  const left = async (some: readonly { oid: string }[]) =>
    (await writeTriggers(session, some)).filter((trigger) => isGuarded(trigger) !== guarded)
  for (const { table } of tables.length > 0 ? await left(tables) : []) {
    await session.briefly(async () => {
      await session.lockLedger()
      const [trigger] = await left([{ oid: table }])
      if (trigger === undefined) return
      await session.run(remake(trigger, guarded))
      const [next] = await left([{ oid: table }])
      if (next?.oid === trigger.oid) throw new Error(`Can't silence a trigger: ${trigger.definition}`)
    }, attempts)
  }
}
