import type { TenantInput, TenantRecord } from '../../config/types.js'
import { explain, isMissingDatabase } from '../../postgres/sqlstates.js'
import { clearCreating } from '../migrations/ledger.js'
import type { Operation } from '../types.js'

/** Makes and fills the place of a tenant that is reserved, and that does not serve yet. `others` are the tenants so far. */
export type BuildPlace = (record: TenantRecord, others: readonly TenantRecord[]) => Promise<void>

/** Reserves the tenant's id, hosts and place, awaits `build`, and only then stores the tenant. */
export async function createWith(operation: Operation, input: TenantInput, build: BuildPlace): Promise<TenantRecord> {
  const { directory, drained } = operation
  const others = await directory.list()
  const created = await directory.create(input, async (record) => {
    // A removed tenant of this id may still be writing, and what it writes must count as data that is there.
    await drained(record.id)
    await build(record, others)
    operation.databases.recheck()
  })
  await endCreating(operation, created)
  return created
}

/** A comment on the ledger that outlived its tenant would let the next one of that id have the data without `adopt`. */
export async function endCreating({ sessions, log }: Operation, record: TenantRecord): Promise<void> {
  if (record.isolation === 'row') return
  try {
    await sessions.open({ record }, ({ sql }) => clearCreating(sql, record))
  } catch (error) {
    if (isMissingDatabase(error)) return
    const details = { tenantId: record.id, reason: explain(error) }
    log.warn(details, "Could not check whether the tenant's ledger is still marked as being created")
  }
}
