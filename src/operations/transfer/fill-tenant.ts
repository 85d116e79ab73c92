import { randomBytes } from 'node:crypto'
import type { TenantRecord } from '../../config/types.js'
import { ProvisioningFailed } from '../../errors.js'
import { ownerUrl, withDatabase } from '../../postgres/places.js'
import { explain } from '../../postgres/sqlstates.js'
import { createDatabase } from '../places/maintenance-database.js'
import { dropData } from '../provisioning/drop.js'
import { provision } from '../provisioning/provision.js'
import { type Turn, takeTurn } from '../turns.js'
import { claimPlace, hasClaim } from './fence/claim.js'
import { openFence, removeFence } from './fence/fence.js'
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
  /** How many it has open while it is read. */
  connections: number
}

export interface Filled {
  rows: number
  /** The lock at the new place. The caller releases it once the tenant is stored and the mark is gone. */
  turn: Turn | undefined
}

/**
 * Builds a new tenant's place at the origin's own migration, loads the data, and applies the later migrations. The
 * place keeps its mark until `finishFill`, so that a killed run can be run again.
 */
export async function fillTenant(
  transfer: Transfer,
  record: TenantRecord,
  all: readonly TenantRecord[],
  origin: Origin,
): Promise<Filled> {
  const { sessions, signal } = transfer
  const files = filesOf(origin.migrations, transfer.files, origin.name)
  const isOlder = files.length < transfer.files.length
  if (isOlder && record.isolation === 'row') {
    const fill = (migrating: Transfer, migrated: Origin) => fillTenant(migrating, record, all, migrated)
    return throughScratch(transfer, record, scratchFor(record), origin, fill)
  }

  const place = await inspectPlace(transfer, record, all)
  checkReplaceable(place, ['arriving'])
  await buildPlace(transfer, place, files)
  const turn = await takeTurn(transfer, record, { givesWayBelow: origin.connections + 2 })
  try {
    // Also after an abort, since only a place that is claimed is removed again.
    await sessions.open({ record }, claimPlace)
    if (place.mark?.isDropped) await sessions.open({ record }, openFence)
    if (record.isolation !== 'database' && place.mark) await sessions.open({ record, signal }, deleteTenantRows)
    const rows = await withDestination(transfer, record, ({ load }) => origin.take((copy) => load(copy)))
    if (isOlder) {
      await transfer.report('migrate')
      await provision(transfer, record, place.others, { adopt: true })
    }
    if (!(await sessions.open({ record, signal }, hasClaim))) {
      throw new ProvisioningFailed('Another command dropped the copy meanwhile. Try again.')
    }
    return { rows, turn }
  } catch (error) {
    await abandonPlace(transfer, place)
    await turn?.release()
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

/** A temporary database on the tenant's server. */
export const scratchFor = (record: TenantRecord): TenantRecord => ({
  ...record,
  isolation: 'database',
  connectionString: withDatabase(ownerUrl(record), `tenantry_import_${randomBytes(6).toString('hex')}`),
  adminConnectionString: undefined,
  databases: {},
  schemaName: undefined,
  sharedSchemas: [],
  sharedTables: [],
})

/** Tables that are in use can't go back to an older migration, so the data is migrated in `scratch`, and `fn` reads it there. */
export async function throughScratch<T>(
  transfer: Transfer,
  record: TenantRecord,
  scratch: TenantRecord,
  origin: Origin,
  fn: (transfer: Transfer, migrated: Origin) => Promise<T>,
): Promise<T> {
  const { sessions, directory } = transfer
  requireConnections(transfer, 3)
  const all = (await directory.list()).filter(({ id }) => id !== record.id)
  await createDatabase(sessions, scratch, all).catch((error: unknown) => {
    throw new ProvisioningFailed(
      `${origin.name} is from an older migration, so it is migrated in a temporary database, and that could not be made: ${explain(error)}. Let the role create databases, or import the data under "schema" isolation, and then move or export that tenant.`,
    )
  })
  try {
    await (await fillTenant(transfer, scratch, all, origin)).turn?.release()
    const migrations = transfer.files.map(({ tag, hash }) => ({ tag, hash }))
    const carried = new Set(await origin.take(async ({ tables }) => tables.filter((t) => !t.isShared).map(keyOf)))
    const isShared = (table: CopiedTable) =>
      isListed(table, record.sharedTables) ||
      (table.schema !== null && record.sharedSchemas.includes(table.schema) && table.tenantValue === null)
    // What the migrations seeded into a shared table is at the new place too, and is no part of the tenant's data.
    const isSeeded = (table: CopiedTable) => !carried.has(keyOf(table)) && isShared(table)
    return await withSource(transfer, scratch, { withShared: false }, (takeSnapshot) => {
      const take: TakeSnapshot = (use, signal) =>
        takeSnapshot((copy) => use({ ...copy, tables: copy.tables.filter((table) => !isSeeded(table)) }), signal)
      const connections = Math.max(1, origin.connections)
      return fn({ ...transfer, skipTables: [] }, { ...origin, migrations, take, connections })
    })
  } finally {
    await dropData(sessions, scratch, all).catch(leftBehind(transfer, scratch, 'the temporary database'))
  }
}
