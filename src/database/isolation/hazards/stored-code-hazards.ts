import type { TenantRecord } from '../../../config/types.js'
import type { Select } from '../../../postgres/select.js'
import type { IsolationProblem } from '../rows/row-fixes.js'
import { lastingEffects } from './lasting-effects.js'
import { ownerRights } from './owner-rights.js'
import { readRoutines } from './routines.js'
import { MAY_LEAVE_STATE } from './session-state.js'

/** Equal for the tenants of one connection string that have the same hazards. */
export const storedCodeKey = ({ isolation, sharedTables, tenantColumn }: TenantRecord) =>
  JSON.stringify([isolation, sharedTables, tenantColumn])

/** What the database's functions, triggers and rules do that the guards would refuse in a statement. */
export async function storedCodeHazards(select: Select, record: TenantRecord): Promise<IsolationProblem[]> {
  if (record.isolation === 'database') return []
  if (record.isolation === 'schema') return lastingEffects(await readRoutines(select, MAY_LEAVE_STATE))
  const routines = await readRoutines(select)
  return [...lastingEffects(routines), ...(await ownerRights(select, record, routines))]
}
