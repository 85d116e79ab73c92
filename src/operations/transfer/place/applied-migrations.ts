import { ProvisioningFailed, quote } from '../../../errors.js'
import type { AdminSession } from '../../../postgres/admin-session.js'
import { ledgerSchemaOf } from '../../../postgres/markers.js'
import { placeOf } from '../../../postgres/places.js'
import { compare, exists, ledgerIn, readLedgers } from '../../migrations/ledger.js'
import type { MigrationFile } from '../../migrations/migration-files.js'
import { readUnfinished } from '../../migrations/progress.js'
import type { CopiedMigration } from '../tenant-copy.js'

/** What the place's ledger records. A file that was edited since it was applied is given as it is now. */
export async function appliedMigrations({ sql, record }: AdminSession, files: readonly MigrationFile[]) {
  const ledger = ledgerIn(ledgerSchemaOf(record))
  const [entries = []] = (await exists(sql, ledger)) ? await readLedgers(sql, [ledger]) : []
  const { pending, unknown } = compare(files, entries)
  const known = files.filter((file) => !pending.includes(file)).map(({ tag, hash }): CopiedMigration => ({ tag, hash }))
  const others = entries.filter(([hash]) => !files.some(({ hashes }) => hashes.includes(hash)))
  return [...known, ...others.slice(others.length - unknown).map(([hash]) => ({ tag: null, hash }))]
}

/** The files that a copy was made with, in the folder's order. `whose` names the copy in the refusal. */
export function filesOf(migrations: readonly CopiedMigration[], files: readonly MigrationFile[], whose: string) {
  const left = new Set(files)
  for (const { tag, hash } of migrations) {
    const alike = [...left].filter(({ hashes }) => hashes.includes(hash))
    const file = alike.find((each) => each.tag === tag) ?? alike[0]
    if (file) left.delete(file)
    else {
      const how = files.some((each) => each.tag === tag) ? 'has another text in' : 'is not in'
      throw new ProvisioningFailed(
        `${whose} comes from other migrations: its migration ${quote(tag ?? hash)} ${how} the "migrations" folder. Use the release of the application that has that file.`,
      )
    }
  }
  return files.filter((file) => !left.has(file))
}

/** A file of several steps may have been cut off between two. The tables are then those of no migration at all. */
export async function checkNonePartlyApplied(
  { sql, record }: AdminSession,
  applied: readonly CopiedMigration[],
): Promise<void> {
  const ledger = ledgerIn(ledgerSchemaOf(record))
  const begun = (await exists(sql, ledger)) ? await readUnfinished(sql, ledger) : []
  const partly = begun.find(({ tag }) => !applied.some((migration) => migration.tag === tag))
  if (partly === undefined) return
  throw new ProvisioningFailed(
    `The migration ${quote(partly.tag)} is partly applied in ${placeOf(record)}. Run migrate, or wait for it to end.`,
  )
}
