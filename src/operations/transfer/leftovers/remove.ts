import { settlesWithin, within } from '../../../async.js'
import { samePlace } from '../../../config/conflicts/database-parts.js'
import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, TenantNotFound } from '../../../errors.js'
import { explain, isLockFailure, isMissingDatabase } from '../../../postgres/sqlstates.js'
import { clearCreating } from '../../migrations/ledger.js'
import { readMigrationFiles } from '../../migrations/migration-files.js'
import { operate, orRefuse, provisioningFailed } from '../../operation.js'
import { dropRole } from '../../places/tenant-role.js'
import { endCreating } from '../../provisioning/provision.js'
import { takeTenantLock } from '../../tenant-lock.js'
import { currentTenant, inQueueFor, patienceMs, withTurn } from '../../turns.js'
import type { Operation, Wiring } from '../../types.js'
import { applicationOf } from '../fence/application.js'
import { updateFlag } from '../fence/mark.js'
import { checkCopyErasure, checkErasure, erase, findOldCopies } from './erase.js'
import { markRemoved } from './lifecycle.js'

export async function removeTenant(wiring: Wiring, id: string, { drop }: { drop?: boolean }): Promise<TenantRecord> {
  if (drop) return inQueueFor(wiring, id, undefined, (record) => operate(wiring, (each) => eraseTenant(each, record)))
  const record = await currentTenant(wiring.directory, id)
  return operate(wiring, (operation) => keepData(operation, record))
}

const changedMeanwhile = ({ id }: TenantRecord) =>
  new ProvisioningFailed(`Tenant "${id}" was not removed, because it was changed in the meantime. Try again.`)

/**
 * The lock and the mark share one transaction, so this needs one connection, and the mark is there before the id can be
 * taken again. A database that can't be reached has no operation under way that could end well, and does not stop it.
 */
async function keepData(operation: Operation, record: TenantRecord): Promise<TenantRecord> {
  const { directory, sessions, log } = operation
  const files = await readMigrationFiles(directory.deployment.migrations).catch(() => [])
  let removal: Promise<TenantRecord> | undefined
  const remove = () => {
    removal ??= directory.remove(record.id, (current) => {
      if (!samePlace(current, record)) throw changedMeanwhile(record)
    })
    return removal
  }
  let isLocked = false
  const removeLocked = () =>
    sessions.open({ record }, async (session) => {
      await session.transaction(async () => {
        await takeTenantLock(session)
        isLocked = true
        await markRemoved(session, applicationOf(directory, files))
        if (record.isolation !== 'row') await clearCreating(session.sql, record)
        // Behind a pooler, the store may be waiting for this very connection.
        if (await settlesWithin(remove(), patienceMs(directory))) await remove()
      })
      await updateFlag(session)
    })
  try {
    const work = removeLocked()
    // A pooler keeps its clients waiting for minutes when its server is down, and the tenant must not serve that long.
    await within(directory.deployment.pool.acquireTimeoutMs, work, () => Promise.all([isLocked || remove(), work]))
  } catch (error) {
    if (!isLocked && removal === undefined && isLockFailure(error)) {
      throw provisioningFailed(`Tenant "${record.id}" was not removed. ${explain(error)}`)
    }
    await remove()
    if (isLocked) await endCreating(operation, record)
    const details = { tenantId: record.id, reason: explain(error) }
    if (!isMissingDatabase(error))
      log.warn(details, "Could not mark the removed tenant's data, so doctor will not list it")
  }
  return remove()
}

/**
 * The old copies go first, since the mark at the tenant's home tells where they are. The record goes last, so that a
 * drop which is cut off leaves a suspended tenant whose drop can be run again.
 */
async function eraseTenant(operation: Operation, began: TenantRecord): Promise<TenantRecord> {
  const { directory, drained } = operation
  const { id } = began
  const notRemoved = `Tenant "${id}" was not removed.`
  let isLocked = false

  async function eraseLocked(record: TenantRecord, confirm: () => Promise<void>): Promise<TenantRecord> {
    isLocked = true
    const all = await directory.list()
    const check = async () => {
      await checkErasure(operation, record, all)
      const found = await findOldCopies(operation, record, all)
      for (const copy of found) await checkCopyErasure(operation, copy, all)
      await confirm()
      return found
    }
    const copies = await orRefuse(notRemoved, check())
    await directory.update(id, { status: 'suspended' }, async (next) => {
      if (!samePlace(next, record)) throw changedMeanwhile(record)
    })
    await drained(id)
    const eraseAll = async () => {
      for (const copy of copies) await erase(operation, copy.record, all, copy.mark)
      await erase(operation, record, all)
      await dropRole(operation, record, all)
    }
    await orRefuse(`Tenant "${id}" is suspended, but its data was not dropped: remove it again to finish.`, eraseAll())
    operation.databases.recheck()
    // The lock ends with a database that is dropped.
    await directory.remove(id, (current) => {
      if (current.status !== 'suspended' || !samePlace(current, record)) throw changedMeanwhile(record)
    })
    return record
  }

  return withTurn(operation, began, { givesWayBelow: 2, mayBeMissing: true }, eraseLocked).catch((error: unknown) => {
    if (isLocked || error instanceof TenantNotFound) throw error
    return orRefuse(notRemoved, Promise.reject(error))
  })
}
