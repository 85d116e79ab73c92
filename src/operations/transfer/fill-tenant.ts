import { randomBytes } from 'node:crypto'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed } from '../../errors.js'
import { ownerUrl, withDatabase } from '../../postgres/places.js'
import { explain } from '../../postgres/sqlstates.js'
import { withTenantLock } from '../operation.js'
import { createDatabase } from '../places/maintenance-database.js'
import { dropData } from '../provisioning/drop.js'
import { provision } from '../provisioning/provision.js'
import { claimPlace } from './fence/claim.js'
import { removeFence } from './fence/fence.js'
import { updateFlag } from './fence/mark.js'
import { withDestination } from './load/destination.js'
import { analyzeOwnTables } from './load/own-tables.js'
import { abandonPlace, buildPlace, checkReplaceable, inspectPlace } from './new-place.js'
import { filesOf } from './place/applied-migrations.js'
import { deleteTenantRows } from './place/delete-rows.js'
import { type TakeSnapshot, withSource } from './snapshot.js'
import { type CopiedMigration, type CopiedTable, isListed, keyOf } from './tenant-copy.js'
import type { Transfer } from './transfer.js'
import { leftBehind, requireConnections, tidyUp } from './transfer.js'

/** Where a new tenant's data comes from. `name` is for messages. */
export interface Origin {
  name: string
  migrations: readonly CopiedMigration[]
  take: TakeSnapshot
}

/**
 * Builds a new tenant's place at the origin's own migration, loads the data, and applies the later migrations. Gives
 * the number of rows. The place keeps its mark until `finishFill`, so that a killed run can be run again.
 */
export async function fillTenant(
  transfer: Transfer,
  record: TenantRecord,
  all: readonly TenantRecord[],
  origin: Origin,
): Promise<number> {
  const { sessions, signal } = transfer
  const files = filesOf(origin.migrations, transfer.files, origin.name)
  const isOlder = files.length < transfer.files.length
  if (isOlder && record.isolation === 'row') return fillThroughScratch(transfer, record, all, origin)

  const place = await inspectPlace(transfer, record, all)
  checkReplaceable(place, ['arriving'])
  await buildPlace(transfer, place, files)
  let isLocked = false
  try {
    return await withTenantLock(sessions, record, async () => {
      isLocked = true
      // Also after an abort, since only a place that is claimed is removed again.
      await sessions.open({ record }, claimPlace)
      if (record.isolation === 'row' && place.mark) await sessions.open({ record, signal }, deleteTenantRows)
      const rows = await withDestination(transfer, record, ({ load }) => origin.take((copy) => load(copy)))
      if (isOlder) {
        await transfer.report('migrate')
        await provision(transfer, record, place.others, { adopt: true })
      }
      signal?.throwIfAborted()
      return rows
    })
  } catch (error) {
    if (isLocked) await abandonPlace(transfer, place)
    throw error
  }
}

/** For when the tenant's record is stored. */
export function finishFill(transfer: Transfer, record: TenantRecord): Promise<void> {
  return tidyUp(transfer, record, "the import's mark", async (session) => {
    await removeFence(session)
    await updateFlag(session)
    await analyzeOwnTables(session)
  })
}

/** Tables that tenants share can't go back to an older migration, so the data is migrated in a database of its own. */
async function fillThroughScratch(
  transfer: Transfer,
  record: TenantRecord,
  all: readonly TenantRecord[],
  origin: Origin,
) {
  const { sessions } = transfer
  requireConnections(transfer, 3)
  const name = `tenantry_import_${randomBytes(6).toString('hex')}`
  const scratch: TenantRecord = {
    ...record,
    isolation: 'database',
    connectionString: withDatabase(ownerUrl(record), name),
    adminConnectionString: undefined,
    databases: {},
    sharedTables: [],
  }
  await createDatabase(sessions, scratch, all).catch((error: unknown) => {
    throw new ProvisioningFailed(
      `${origin.name} is from an older migration, so under "row" isolation it is migrated in a temporary database, and that could not be made: ${explain(error)}. Import it under "schema" isolation, and then move the tenant.`,
    )
  })
  try {
    await fillTenant(transfer, scratch, all, origin)
    const migrations = transfer.files.map(({ tag, hash }) => ({ tag, hash }))
    const carried = new Set(await origin.take(async ({ tables }) => tables.filter((t) => !t.isShared).map(keyOf)))
    // What the migrations seeded into a shared table is at the new place too, and is no part of the tenant's data.
    const isSeeded = (table: CopiedTable) => !carried.has(keyOf(table)) && isListed(table, record.sharedTables)
    return await withSource(transfer, scratch, { withShared: false }, (takeSnapshot) => {
      const take: TakeSnapshot = (use) =>
        takeSnapshot((copy) => use({ ...copy, tables: copy.tables.filter((table) => !isSeeded(table)) }))
      return fillTenant({ ...transfer, skipTables: [] }, record, all, { ...origin, migrations, take })
    })
  } finally {
    await dropData(sessions, scratch, all).catch(leftBehind(transfer, scratch, 'the temporary database'))
  }
}
