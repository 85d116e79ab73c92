import type { Select } from '../../postgres/select.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { otherSchema } from '../schema-rewriter/subjects.js'
import { type MigrationFile, perFile } from './migration-files.js'
import { type MigrationRun, positionOf } from './plan.js'
import { tenantTables } from './row-keys.js'

/** The statements that insert into each table, by its name. A seed has thousands, so only the first few are kept. */
const insertsIn = perFile(({ statements }) => {
  const inserts = new Map<string, Statement[]>()
  for (const statement of statements) {
    if (!statement.names.has('insert')) continue
    for (const subject of statement.subjects) {
      const name = `${otherSchema(subject) ?? ''}.${subject.name}`
      const known = inserts.get(name) ?? []
      if (subject.inserts && known.length < 10) inserts.set(name, [...known, statement])
    }
  }
  return inserts
})

/**
 * A file runs once for all the `row` tenants of a database, so the rows that it seeds reach no tenant that comes later.
 * It is said when a file that names the table has just been applied, and not at every sign-up.
 */
export async function warnOfSeeds(select: Select, run: MigrationRun, applied: readonly MigrationFile[]): Promise<void> {
  const { target, files, warn } = run
  if (applied.length === 0 || files.every((file) => insertsIn(file).size === 0)) return
  const shared = target.records.flatMap(({ sharedTables }) => sharedTables)
  const tables = await select<{ name: string; relname: string; nspname: string }>(
    `${tenantTables(target.record.tenantColumn, [...new Set(shared)])} select name, relname, nspname from owned order by 1`,
  )
  for (const { name, relname, nspname } of tables) {
    // An insert that reads another of the tenants' tables is a backfill: it derives each tenant's rows from its own.
    const isSeed = ({ names, subjects }: Statement) =>
      !tables.some(
        (other) =>
          names.has(other.relname) && !subjects.some((each) => each.name === other.relname) && names.has('from'),
      )
    const [position] = files.flatMap((file) =>
      [`.${relname}`, `${nspname}.${relname}`]
        .flatMap((key) => insertsIn(file).get(key) ?? [])
        .flatMap((statement) => (isSeed(statement) ? positionOf(file, statement) : [])),
    )
    if (position === undefined || !applied.some((file) => file.statements.some(({ names }) => names.has(relname))))
      continue
    warn(
      `${position}: The file puts rows into ${name}, whose rows each belong to one tenant. It runs once for the database, so row tenants that are created later get none of them.`,
      'If each tenant needs its own, insert them in the "seed" option of tenants.create(). If they are the same for all, take the policy off the table, and list it in "sharedTables".',
    )
  }
}
