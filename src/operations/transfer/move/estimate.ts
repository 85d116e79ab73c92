import { checkEmpty } from '../../provisioning/provision.js'
import { rehearse } from '../load/destination.js'
import { EMPTY_PLACE_ADVICE, type NewPlace } from '../new-place.js'
import { withSource } from '../snapshot.js'
import type { Transfer } from '../transfer.js'
import type { MovePlan } from './move-plan.js'

/** What the copy takes as a multiple of the time to checksum the rows, by the new isolation, and what it takes besides. */
const TIMES_THE_CHECKSUM = { database: 13, schema: 13, row: 40 }
const FIXED_MS = 300
const PER_TABLE_MS = 10

/** A dry run. It reads the tenant's rows once, and judges the hold by how long that takes on these servers. */
export async function estimateMove(transfer: Transfer, { from, to }: MovePlan, place: NewPlace) {
  if (place.hasDatabase && place.mark === undefined)
    await checkEmpty(transfer, to, { files: transfer.files, advice: EMPTY_PLACE_ADVICE })
  const isMigrated = place.migrations.length === transfer.files.length && place.migrations.length > 0
  return withSource(transfer, from, { withShared: true }, (takeSnapshot) =>
    takeSnapshot(async (copy) => {
      if (isMigrated) await rehearse(transfer, to, copy)
      const tables = copy.tables.filter(({ isShared }) => !isShared || to.isolation !== 'row')
      const started = performance.now()
      let rows = 0
      for (const table of tables) rows += (await copy.digest(table)).rows
      const copyMs = (performance.now() - started) * TIMES_THE_CHECKSUM[to.isolation]
      return {
        rows,
        heldMs: Math.round(transfer.directory.moves.noticeMs + FIXED_MS + PER_TABLE_MS * tables.length + copyMs),
      }
    }),
  )
}
