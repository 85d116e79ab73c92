import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { leadsToSameDatabase } from '../../../postgres/database-identity.js'
import { placeOf } from '../../../postgres/places.js'
import type { TenantChanges } from '../../../stores/directory.js'
import { refusalOf } from '../../migrations/plan.js'
import type { TenantPlace } from '../../move-types.js'
import type { Operation } from '../../types.js'
import { lacksTenantColumn } from '../load/match-tables.js'
import type { NewPlace } from '../new-place.js'
import { appliedMigrations, filesOf } from '../place/applied-migrations.js'
import { isTenants, readPlaceTables } from '../place/tables.js'
import { isListed, showNames } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'

/** Where a tenant is, where it would be, and the changes to its record that lead there. */
export interface MovePlan {
  from: TenantRecord
  to: TenantRecord
  changes: TenantChanges
}

/** Reads the record afresh, and lets the store check the changes as it would for an update. It changes nothing. */
export async function planMove({ directory }: Operation, record: TenantRecord, place: TenantPlace): Promise<MovePlan> {
  const given = Object.fromEntries(Object.entries(place).filter(([, value]) => value !== undefined))
  const isolation = place.isolation === undefined ? record.isolation : place.isolation
  const changes: TenantChanges = {
    // These would be refused under the new isolation, or would lead to the old database.
    ...(isolation !== record.isolation && { schemaName: null, sharedSchemas: null, sharedTables: null }),
    ...(place.connectionString !== undefined && { adminConnectionString: null }),
    ...given,
  }
  const found: MovePlan[] = []
  const stop = new Error('The changes were only tried.')
  await directory
    .update(record.id, changes, async (to, from) => {
      found.push({ from, to, changes })
      throw stop
    })
    .catch((error: unknown) => {
      if (error !== stop) throw error
    })
  if (found[0] === undefined) throw new Error(`The store did not check the record of tenant "${record.id}".`)
  return found[0]
}

/** Refuses a move within one database whose two ends would be, or contain, the same tables. */
export function checkEndsApart({ from, to }: MovePlan): void {
  const schemaOf = ({ schemaName }: TenantRecord) => schemaName ?? 'public'
  if (from.isolation !== 'database' && to.isolation !== 'database' && schemaOf(from) !== schemaOf(to)) return
  throw new ProvisioningFailed(
    `The ${placeOf(to)} is where its data lies already, so there is nothing to copy it to. Name another database or schema. To change only how the tenant connects, use update.`,
  )
}

/** Refuses a move that can be seen to fail before the new place is built. */
export async function checkPlan(transfer: Transfer, plan: MovePlan, place: NewPlace): Promise<void> {
  const { sessions, files, signal } = transfer
  const { from, to, changes } = plan
  const further = Object.keys(from.databases).filter((name) => changes.databases?.[name] === undefined)
  if (further.length > 0 && changes.databases !== null) {
    throw new ProvisioningFailed(
      `A move copies only the tenant's main database, and the tenant also has ${further.map((name) => quote(name)).join(', ')} in "databases". A replica would go on showing the old copy, so say in the place's "databases" (--database) where each of them is from now on.`,
    )
  }
  const refusal = refusalOf(to, files)
  if (refusal && place.migrations.length < files.length) throw new ProvisioningFailed(refusal)

  const isWithin = place.hasDatabase && (await leadsToSameDatabase(sessions, { record: from }, { record: to }))
  if (isWithin) checkEndsApart(plan)
  await sessions.open({ record: from, signal }, async (session) => {
    const applied = filesOf(await appliedMigrations(session, files), files, "The tenant's data")
    const pending = files.find((file) => !applied.includes(file))
    if (pending) throw new ProvisioningFailed(`It lacks the migration ${quote(pending.tag)}. Run migrate first.`)

    const tables = await session.transaction(() => readPlaceTables(session))
    const unplaced = tables.filter(
      (table) =>
        isTenants(table) &&
        !table.columns.some(({ name }) => name === to.tenantColumn) &&
        !isListed(table, to.sharedTables),
    )
    if (to.isolation === 'row' && unplaced.length > 0) throw lacksTenantColumn(unplaced, to.tenantColumn)

    const isReached = (schema: string | null) => to.isolation === 'row' || to.sharedSchemas.includes(schema ?? 'public')
    const atBothEnds = tables.filter(({ holding, schema }) => isWithin && holding === 'rows' && isReached(schema))
    if (atBothEnds.length === 0) return
    throw new ProvisioningFailed(
      `The tenant's rows in ${showNames(atBothEnds)} would belong to both the old copy and the new one. Move it to another database.`,
    )
  })
}
