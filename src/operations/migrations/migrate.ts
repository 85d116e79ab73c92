import { inParallel } from '../../async.js'
import { samePlace } from '../../config/conflicts/database-parts.js'
import { routeOf } from '../../config/conflicts/resources.js'
import type { TenantRecord } from '../../config/types.js'
import { ConfigInvalid } from '../../errors.js'
import { databaseOf, ownerUrl } from '../../postgres/places.js'
import { explain, isMissingDatabase } from '../../postgres/sqlstates.js'
import type { MigrateOptions, MigrationOutcome, MigrationReport } from '../migration-types.js'
import { concurrencyWithin, groupBy, requireTenant } from '../operation.js'
import { checkAdminLeadsHome } from '../places/identity.js'
import { findSharedData, type Located, locate, SHARED_DATA_FIX } from '../places/locate.js'
import { createDatabase } from '../places/maintenance-database.js'
import { mendRoles } from '../places/tenant-role.js'
import type { Operation } from '../types.js'
import { type Applying, applyPending, filesTagged, obstacleTo } from './apply-pending.js'
import { clearCreating } from './ledger.js'
import { type MigrationFile, readMigrationFolder } from './migration-files.js'
import { refusalOf } from './plan.js'
import { reviewRows } from './row-guard.js'
import { readTargetStates, type TargetState } from './target-state.js'
import { strayWarnings, Warnings } from './warnings.js'

export async function migrate(operation: Operation, options: MigrateOptions = {}): Promise<MigrationReport> {
  const { directory, sessions, log } = operation
  const { migrations, pool } = directory.deployment
  if (migrations === undefined && !options.createDatabases) {
    throw new ConfigInvalid('There is nothing to migrate from. Set "migrations" to the folder that drizzle-kit writes.')
  }
  const { files, strays } = await readMigrationFolder(migrations)
  const applying = { files, marked: filesTagged(files, options.markApplied), lockTimeoutMs: options.lockTimeoutMs }
  const all = await directory.list()
  const leftOut = options.tenants ? [] : directory.invalid()
  const invalid = leftOut.map(({ tenant, error }) => ({
    tenant,
    error: typeof error === 'string' ? error : explain(error),
  }))
  const chosen = new Map<string, TenantRecord>()
  for (const id of options.tenants ?? []) {
    const record = await requireTenant(directory, id)
    chosen.set(record.id, record)
  }

  const concurrency = concurrencyWithin(pool, options.concurrency)
  const wanted = options.tenants ? [...chosen.values()] : all
  const listsFirst = options.createDatabases
  const find = () => locate(sessions, wanted, all, { concurrency, listsFirst, withSuspects: true })
  let located = await find()
  const created =
    listsFirst && !options.dryRun ? await createMissing(operation, located, all, files) : new Set<string>()
  // Only a database that exists can say which other URLs lead to it.
  if (created.size > 0) located = await find()

  const { targets, identities } = located
  const roles = await mendRoles(operation, located, options)
  const states = await readTargetStates(sessions, targets, files, { concurrency, listsFirst, identities })
  const refusals = sharedDataRefusals(all, located)
  for (const found of states) {
    const { record, records } = found.target
    const role = roles.get(record.id)
    found.error = role?.error ?? found.error
    found.unsettled ||= role?.unsettled === true
    if (records.some((record) => created.has(routeOf(ownerUrl(record))))) found.unsettled = true
    found.error ??= records.map(({ id }) => refusals.get(id)).find(Boolean)
  }
  const warnings = new Warnings(strayWarnings(strays))
  const work = states.map((found) => ({
    found,
    outcome: outcomeOf(found),
  }))
  let done = 0
  let hasFailed = false
  await inParallel(work, concurrency, async ({ found, outcome }) => {
    const isStopped = options.signal?.aborted === true || (options.failFast === true && hasFailed)
    try {
      const warn = warnings.about(outcome.tenants)
      if (isStopped) outcome.status = found.pending.length > 0 || found.unsettled || found.error ? 'pending' : 'current'
      else await bringUpToDate(operation, found, { ...applying, warn }, options, outcome, all)
      if (outcome.status !== 'pending' && !isStopped) {
        const review = await reviewRows(sessions, found.target, options)
        for (const warning of review.warnings) warnings.add(warning)
        if (review.error) throw new Error(review.error)
      }
    } catch (error) {
      hasFailed = true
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

  if (!options.dryRun) await failMoved(operation, work)
  const outcomes = work.map(({ outcome }) => outcome)
  if (!options.dryRun) operation.databases.recheck()
  const ok =
    invalid.length === 0 &&
    outcomes.every(({ status }) => status !== 'failed' && (status !== 'pending' || options.dryRun))
  return { ok, targets: outcomes, warnings: warnings.list(), ...(invalid.length > 0 && { invalid }) }
}

/** A tenant that was moved while this run waited for its target's lock has a new place, which the run did not see. */
async function failMoved({ directory }: Operation, work: readonly { found: TargetState; outcome: MigrationOutcome }[]) {
  const changed = work.filter(
    ({ found, outcome }) => found.pending.length > 0 && outcome.status !== 'failed' && outcome.status !== 'pending',
  )
  if (changed.length === 0) return
  // A store that can't be read now takes nothing from what was applied.
  const records = await directory
    .reload()
    .then(() => directory.list())
    .catch(() => [])
  const now = new Map(records.map((record) => [record.id, record]))
  for (const { found, outcome } of changed) {
    const moved = found.target.records.find((record) => !samePlace(now.get(record.id) ?? record, record))
    if (moved === undefined) continue
    outcome.status = 'failed'
    outcome.error = `Tenant "${moved.id}" was moved during the run. Run migrate again.`
  }
}

/** Gives the routes of the databases that it made. A failure is met again, and reported, when the target is migrated. */
async function createMissing(
  { sessions, directory }: Operation,
  { targets, missing }: Located,
  all: readonly TenantRecord[],
  files: readonly MigrationFile[],
): Promise<Set<string>> {
  const records = targets
    .map(({ record }) => record)
    .filter((record) => missing.has(routeOf(ownerUrl(record))) && !refusalOf(record, files))
  const created = new Set<string>()
  // Whoever creates a database owns it, so a tenant with an admin URL goes before one that may share its database.
  for (const hasAdmin of [true, false]) {
    const turn = records.filter(({ adminConnectionString }) => (adminConnectionString !== undefined) === hasAdmin)
    const byRoute = groupBy(turn, (record) => routeOf(ownerUrl(record)))
    await inParallel(byRoute, concurrencyWithin(directory.deployment.pool), async ([route, [record]]) => {
      await createDatabase(sessions, record, all).then(
        () => created.add(route),
        () => {},
      )
    })
  }
  return created
}

/** By tenant id. */
function sharedDataRefusals(all: readonly TenantRecord[], { identities }: Located): Map<string, Error> {
  const urls = all.map((record) => ({ record, url: record.connectionString }))
  return new Map(
    findSharedData(urls, identities).flatMap(({ tenants, problem }) => {
      const error = new Error(`Tenants ${tenants.slice(0, 5).join(', ')}: ${problem} ${SHARED_DATA_FIX}`)
      return tenants.map((id) => [id, error] as const)
    }),
  )
}

function outcomeOf({ target: { record, records }, pending, edited }: TargetState): MigrationOutcome {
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
  { sessions }: Operation,
  found: TargetState,
  applying: Applying,
  { dryRun, createDatabases }: MigrateOptions,
  outcome: MigrationOutcome,
  all: readonly TenantRecord[],
): Promise<void> {
  const { target, pending, unsettled, error } = found
  const { record } = target
  const isMissing = createDatabases && isMissingDatabase(error)
  if (error !== undefined && !isMissing) throw error
  if (pending.length === 0 && !unsettled && !isMissing) return
  const obstacle = obstacleTo(found, applying)
  if (obstacle) throw new Error(obstacle)
  if (dryRun) {
    outcome.status = 'pending'
    return
  }

  if (isMissing) {
    await createDatabase(sessions, record, all)
    await checkAdminLeadsHome(sessions, record)
  }
  await applyPending(sessions, found, {
    ...applying,
    // The tenant is listed, so its create has ended, even if it was cut off before it could say so.
    also: (tx) => clearCreating(tx, record),
    onRecorded({ tag }, by) {
      if (by === 'applied') outcome.applied.push(tag)
      if (by === 'marked') outcome.marked = [...(outcome.marked ?? []), tag]
      outcome.pending = outcome.pending.filter((each) => each !== tag)
    },
  })
  if (outcome.applied.length > 0 || outcome.marked || pending.length === 0) outcome.status = 'migrated'
}
