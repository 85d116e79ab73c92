import type { AdminSession } from '../../../postgres/admin-session.js'
import { deleteRowsOf, rowTables, showsAllRows } from '../../provisioning/tenant-rows.js'
import { readPlaceTables, tenantRowsIn } from './tables.js'
import { addTransferPolicies, removeTransferPolicies } from './transfer-policy.js'

/** Deletes a row tenant's rows as `remove` does, and also those that a transfer carries in tables with no policy. */
export async function deleteTenantRows(session: AdminSession): Promise<void> {
  const deleteUnbound = () =>
    session.transaction(async () => {
      await session.lockLedger()
      const unbound = (await readPlaceTables(session)).filter(({ holding, isBound }) => holding === 'rows' && !isBound)
      await session.together(unbound.map((table) => `delete from ${tenantRowsIn(session, table)}`))
    })
  // Such rows may refer to the others, and a trigger may write more of them as the others go.
  await deleteUnbound()
  // Without a policy for the owner, the deletion would lock these tables against every tenant for as long as it takes.
  const judged = await rowTables(session.sql, session.record.tenantColumn)
  const hidden = (await session.transaction(() => readPlaceTables(session))).filter(
    (table) => table.isFiltered && judged.some(({ oid }) => oid === table.oid) && !showsAllRows(table),
  )
  await addTransferPolicies(session, hidden)
  try {
    await deleteRowsOf(session.sql, session.record)
  } finally {
    await removeTransferPolicies(session, hidden)
  }
  await deleteUnbound()
}
