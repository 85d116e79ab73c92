import { z } from 'zod'
import type { TenantRecord } from '../config/types.js'
import { ConfigInvalid } from '../errors.js'
import { applyFile, settle } from './apply.js'
import { asOwner, createDatabase } from './connection.js'
import { explain, isMissingDatabase } from './failures.js'
import { checkAdminLeadsHome } from './identity.js'
import { clearMark } from './ledger.js'
import { type MigrationFile, readMigrationFiles } from './migration-files.js'
import { checkOptions, requireTenant } from './options.js'
import { concurrencyWithin, inParallel } from './parallel.js'
import { refusalOf } from './plan.js'
import { type Survey, survey } from './survey.js'
import { databaseOf, targetsOf } from './targets.js'
import type { MigrateOptions, MigrationOutcome, MigrationReport, Wiring } from './types.js'

const Options = z.strictObject({
  tenants: z.array(z.string()).optional(),
  dryRun: z.boolean().optional(),
  createDatabases: z.boolean().optional(),
  concurrency: z.int().positive().optional(),
  onProgress: z.function().optional(),
})

export async function migrate(wiring: Wiring, options: MigrateOptions = {}): Promise<MigrationReport> {
  checkOptions('migrate()', Options, options)
  const { directory, databases, log } = wiring
  const { migrations, pool } = directory.deployment
  if (migrations === undefined && !options.createDatabases) {
    throw new ConfigInvalid('There is nothing to migrate from. Set "migrations" to the folder that drizzle-kit writes.')
  }
  const files = await readMigrationFiles(migrations)
  const all = await directory.list()
  const chosen = new Map<string, TenantRecord>()
  for (const id of options.tenants ?? []) {
    const record = await requireTenant(directory, id)
    chosen.set(record.id, record)
  }

  const concurrency = concurrencyWithin(pool, options.concurrency)
  const targets = targetsOf(options.tenants ? [...chosen.values()] : all, all)
  const surveys = await survey(databases, targets, files, { concurrency, listsFirst: options.createDatabases })
  const work = surveys.map((found) => ({
    found,
    outcome: outcomeOf(found),
  }))
  let done = 0
  await inParallel(work, concurrency, async ({ found, outcome }) => {
    try {
      await bringUpToDate(wiring, found, files, options, outcome)
    } catch (error) {
      outcome.status = 'failed'
      outcome.error = isMissingDatabase(error)
        ? `${explain(error)}. If its name is right, migrate with createDatabases (--create-databases).`
        : explain(error)
    }
    try {
      await options.onProgress?.({ done: ++done, total: work.length, target: outcome })
    } catch (err) {
      log.error({ err }, 'The onProgress callback of migrate() threw')
    }
  })

  const outcomes = work.map(({ outcome }) => outcome)
  if (!options.dryRun) databases.recheck()
  return { ok: outcomes.every(({ status }) => status !== 'failed'), targets: outcomes }
}

function outcomeOf({ target: { record, records }, pending, edited }: Survey): MigrationOutcome {
  return {
    tenants: records.map(({ id }) => id),
    isolation: record.isolation,
    database: databaseOf(record),
    ...(record.schemaName !== undefined && { schema: record.schemaName }),
    status: 'current',
    applied: [],
    pending: pending.map(({ tag }) => tag),
    edited: edited.map(({ tag }) => tag),
  }
}

async function bringUpToDate(
  { databases }: Wiring,
  { target, pending, unsettled, error }: Survey,
  files: readonly MigrationFile[],
  { dryRun, createDatabases }: MigrateOptions,
  outcome: MigrationOutcome,
): Promise<void> {
  const { record } = target
  const isMissing = createDatabases && isMissingDatabase(error)
  if (error !== undefined && !isMissing) throw error
  if (pending.length === 0 && !unsettled && !isMissing) return
  const refusal = refusalOf(record, pending)
  if (refusal) throw new Error(refusal)
  if (dryRun) {
    outcome.status = 'pending'
    return
  }

  if (isMissing) {
    await createDatabase(databases, record)
    await checkAdminLeadsHome(databases, record)
  }
  await asOwner(databases, record, async (sql) => {
    // The tenant is listed, so its create has ended, even if it was cut off before it could say so.
    await settle(sql, target, files, (tx) => clearMark(tx, record))
    for (const file of pending) {
      if (await applyFile(sql, target, file, files)) outcome.applied.push(file.tag)
      outcome.pending.shift()
    }
  })
  if (outcome.applied.length > 0 || pending.length === 0) outcome.status = 'migrated'
}
