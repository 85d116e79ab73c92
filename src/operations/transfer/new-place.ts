import type { TenantRecord } from '../../config/types.js'
import { atPlace } from '../../postgres/admin-session.js'
import { isMissingDatabase } from '../../postgres/sqlstates.js'
import { quoteText } from '../../sql/quoting.js'
import type { MigrationFile } from '../migrations/migration-files.js'
import { listedCheck } from '../places/maintenance-database.js'
import { checkDrop } from '../provisioning/drop.js'
import { provision } from '../provisioning/provision.js'
import { checkUnclaimed, hasClaim, placeTaken } from './fence/claim.js'
import { unfenceLedger } from './fence/fence.js'
import { type Mark, readMark } from './fence/mark.js'
import { erase } from './leftovers/erase.js'
import { appliedMigrations } from './place/applied-migrations.js'
import type { CopiedMigration } from './tenant-copy.js'
import type { Transfer } from './transfer.js'
import { leftBehind } from './transfer.js'

export const EMPTY_PLACE_ADVICE = 'Choose an empty place, or drop that data first.'

/** What a place was like before a transfer touched it. */
export interface NewPlace {
  record: TenantRecord
  others: readonly TenantRecord[]
  hasDatabase: boolean
  hasSchema: boolean
  /** Of data that a tenant left there. The place of a tenant that was pointed elsewhere by hand has none. */
  mark: Mark | undefined
  migrations: CopiedMigration[]
}

export async function inspectPlace(transfer: Transfer, record: TenantRecord, all: readonly TenantRecord[]) {
  const { sessions, signal, files } = transfer
  const others = all.filter(({ id }) => id !== record.id)
  const missing: NewPlace = { record, others, hasDatabase: false, hasSchema: false, mark: undefined, migrations: [] }
  try {
    await listedCheck(sessions)(record)
    return await sessions.open({ record, signal }, async (session): Promise<NewPlace> => {
      await checkUnclaimed(session)
      const schema = await session.query(
        `select from pg_namespace where nspname = ${quoteText(record.schemaName ?? '')}`,
      )
      const [mark, migrations] = [await readMark(session), await appliedMigrations(session, files)]
      return {
        ...missing,
        hasDatabase: true,
        hasSchema: schema.length > 0,
        mark: mark?.state === 'home' ? undefined : mark,
        migrations,
      }
    })
  } catch (error) {
    if (isMissingDatabase(error)) return missing
    throw error
  }
}

/** Refuses a place at which this tenant left data, unless that is in one of the `replaceable` states. */
export function checkReplaceable({ record, mark }: NewPlace, replaceable: readonly Mark['state'][]): void {
  if (mark && !mark.isDropped && !replaceable.includes(mark.state)) throw placeTaken(record, mark)
}

/** Makes and migrates the place, as a create does. Data that is there is refused unless its mark accounts for it. */
export async function buildPlace(transfer: Transfer, place: NewPlace, files: readonly MigrationFile[]): Promise<void> {
  const { record, others, mark } = place
  await transfer.report('build')
  if (mark) await transfer.sessions.open({ record, signal: transfer.signal }, unfenceLedger)
  await provision(transfer, record, others, {
    adopt: mark !== undefined && !mark.isDropped,
    files,
    advice: EMPTY_PLACE_ADVICE,
  })
}

/**
 * After a failure, removes the database, schema or rows that this transfer made and still has the claim to. A database
 * or schema that was there before keeps its mark, so that the same command can fill it again.
 */
export async function abandonPlace(transfer: Transfer, place: NewPlace): Promise<void> {
  const { record, others, hasDatabase, hasSchema, mark } = place
  const { sessions, directory } = transfer
  const isOurs = { database: !hasDatabase, schema: !hasSchema, row: mark === undefined }[record.isolation]
  if (!isOurs) return
  const remove = async () => {
    if (!(await atPlace(sessions, record, hasClaim))) return
    // Another tenant may have got a schema or rows in that database meanwhile.
    if (record.isolation === 'database') await checkDrop(sessions, record, await directory.list())
    await erase(transfer, record, others)
  }
  await remove().catch(leftBehind(transfer, record, 'the unfinished copy'))
}
