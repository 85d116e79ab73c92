import { ProvisioningFailed, quote } from '../../../errors.js'
import { leadsToSameDatabase } from '../../../postgres/database-identity.js'
import { refusalOf } from '../../migrations/plan.js'
import { lacksTenantColumn } from '../load/match-tables.js'
import type { NewPlace } from '../new-place.js'
import { appliedMigrations, filesOf } from '../place/applied-migrations.js'
import { isTenants, readPlaceTables } from '../place/tables.js'
import { isListed, showNames } from '../tenant-copy.js'
import type { Transfer } from '../transfer.js'
import { checkEndsApart, type MovePlan } from './move-plan.js'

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
