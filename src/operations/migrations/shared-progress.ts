import { lockLedger } from '../../postgres/locks.js'
import { DATABASE_LEDGER, DRIZZLE_SCHEMA, LEDGER, SHARED_LEDGER } from '../../postgres/markers.js'
import type { Queries } from '../../postgres/select.js'
import type { Statement } from '../schema-rewriter/statements.js'
import { addEntry, compare, ensureLedger, exists, ledgerIn, readLedgers } from './ledger.js'
import type { MigrationFile } from './migration-files.js'
import type { MigrationRun } from './plan.js'
import { schemasOf } from './plan.js'
import { Progress } from './progress.js'

export const isShared = ({ kind }: Statement) => kind === 'shared' || kind === 'shared call' || kind === 'extension'

/** How far the targets of one database have got, between them, with a file's shared statements. */
export interface SharedProgress {
  /** Whether another target has run the statement. */
  hasRun(statement: Statement): boolean
  /** The shared ledger's progress, if this target is one that writes to it. */
  progress?: Progress | undefined
  /** Records that the shared statements among the file's first `done` have run. */
  advance(done: number): Promise<void>
}

const NOTHING_SHARED: SharedProgress = { hasRun: () => false, advance: async () => {} }

/** Takes the database's lock if `statements` need it. The first target to reach a shared statement runs it. */
export async function readSharedProgress(
  tx: Queries,
  { target, files }: MigrationRun,
  file: MigrationFile,
  statements: readonly Statement[],
): Promise<SharedProgress> {
  const changesDatabase = (each: Statement) => isShared(each) || each.installs || each.kind === 'publication'
  if (statements.some(changesDatabase)) await lockLedger(tx, DRIZZLE_SCHEMA)
  if (!statements.some(isShared)) return NOTHING_SHARED

  const writes = target.record.isolation === 'schema'
  if (writes && !(await exists(tx, SHARED_LEDGER))) await createSharedLedger(tx, files)
  const read = async (table: string) => ((await exists(tx, table)) ? Progress.read(tx, table, file, files) : undefined)
  const shared = await read(SHARED_LEDGER)
  // `row` tenants, or the application as it was before it had tenants, run the same files in the same database.
  const ofDatabase = writes ? await read(DATABASE_LEDGER) : undefined
  const before = Math.max(shared?.done() ?? 0, ofDatabase?.done() ?? 0)
  const progress = writes ? shared : undefined
  return {
    hasRun: (statement) => isShared(statement) && file.statements.indexOf(statement) < before,
    progress,
    async advance(done) {
      if (done <= before) return
      await (file.statements.slice(done).some(isShared) ? progress?.save(done) : progress?.finish())
    },
  }
}

/** A schema that was adopted with its own ledger has had the shared statements of the files in that ledger. */
async function createSharedLedger(tx: Queries, files: readonly MigrationFile[]): Promise<void> {
  await ensureLedger(tx, DRIZZLE_SCHEMA, { table: SHARED_LEDGER })
  const schemas = await tx<{ name: string }[]>`
    select n.nspname::text as name from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relname = ${LEDGER} and has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')`
  const ledgers = await readLedgers(
    tx,
    schemas.map(({ name }) => ledgerIn(name)),
  )
  const furthest = ledgers.reduce((longest, entries) => (entries.length > longest.length ? entries : longest), [])
  const { pending } = compare(files, furthest)
  const applied = files.filter((file) => !pending.includes(file) && file.statements.some(isShared))
  // A schema that was restored from a dump of its own may have come without them.
  const [arrived] = await tx`
    select from pg_namespace where to_jsonb(nspname::text) <@ ${JSON.stringify(schemasOf(applied))}::text::jsonb`
  if (arrived) for (const file of applied) await addEntry(tx, SHARED_LEDGER, file)
}
