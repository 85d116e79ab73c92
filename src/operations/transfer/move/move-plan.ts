import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed } from '../../../errors.js'
import { placeOf } from '../../../postgres/places.js'
import type { TenantChanges } from '../../../stores/directory.js'
import type { TenantPlace } from '../../transfer-types.js'
import type { Operation } from '../../types.js'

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
