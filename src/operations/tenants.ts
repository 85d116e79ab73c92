import { PLACE_KEYS, samePlace } from '../config/conflicts/database-parts.js'
import { routeOf } from '../config/conflicts/resources.js'
import { ownRoleOf } from '../config/own-role.js'
import type { TenantInput, TenantRecord } from '../config/types.js'
import { ConfigInvalid, ProvisioningFailed, quote, withCause } from '../errors.js'
import { leadsToSameDatabase } from '../postgres/database-identity.js'
import { databaseOf, ownerUrl, placeOf } from '../postgres/places.js'
import { explain, isMissingDatabase } from '../postgres/sqlstates.js'
import type { TenantChanges } from '../stores/directory.js'
import { applyPending } from './migrations/apply-pending.js'
import { readMigrationFiles } from './migrations/migration-files.js'
import { orRefuse, provisioningFailed, requireTenant } from './operation.js'
import { checkNotCatalog, checkNotCentral, checkNotShared } from './places/identity.js'
import { makeRole } from './places/tenant-role.js'
import { checkServes, createWith, provision, readState } from './provisioning/provision.js'
import { runSeed, SEEDED_ADVICE } from './provisioning/seed.js'
import { tableWithRowsOf } from './provisioning/tenant-rows.js'
import { checkFree, checkNotLeftover, takeOver } from './transfer/leftovers/lifecycle.js'
import type { CreateOptions, Operation } from './types.js'

export async function updateTenant(operation: Operation, rawId: string, changes: TenantChanges): Promise<TenantRecord> {
  const { directory } = operation
  const { id } = await requireTenant(directory, rawId)
  const all = PLACE_KEYS.some((key) => changes?.[key] !== undefined) ? await directory.list() : []
  const check = (next: TenantRecord, current: TenantRecord) =>
    orRefuse(`Tenant "${id}" was not moved.`, checkMove(operation, next, current, all))
  return directory.update(id, changes, check)
}

export async function createTenant(operation: Operation, input: TenantInput, { seed, ...options }: CreateOptions) {
  if (options.markApplied?.length && !options.adopt) {
    throw new ConfigInvalid(
      'markApplied (--mark-applied) needs adopt (--adopt). In an empty place, the marked files would never run.',
    )
  }
  let seededId: string | undefined
  const advice = seed && `If that data is this tenant's, create it with adopt. ${SEEDED_ADVICE}`
  try {
    return await createWith(operation, input, async (record, others) => {
      const { sessions } = operation
      let hadData = false
      const checkExisting = async () => {
        hadData = await checkFree(sessions, record)
      }
      await orRefuse(
        `Tenant "${record.id}" was not created.`,
        provision(operation, record, others, { ...options, advice, checkExisting }).then(() =>
          takeOver(sessions, record, hadData),
        ),
      )
      if (!seed) return
      await runSeed(operation, record, seed)
      seededId = record.id
    })
  } catch (error) {
    if (seededId === undefined) throw error
    const message = `Tenant "${seededId}" was seeded, but it could not be stored: ${explain(error)}\n${SEEDED_ADVICE}`
    const problems = error instanceof ConfigInvalid ? error.problems : undefined
    throw withCause(Object.assign(provisioningFailed(message), problems && { problems }), error)
  }
}

/** Refuses to point a tenant at a place that is not ready for it. It changes nothing but a new role's rights. */
async function checkMove(
  operation: Operation,
  next: TenantRecord,
  current: TenantRecord,
  all: readonly TenantRecord[],
): Promise<void> {
  const { sessions, directory } = operation
  const isNewLogin = ownRoleOf(next) !== undefined && next.connectionString !== current.connectionString
  if (isNewLogin) await makeRole(operation, next, all)
  const needsGrants = isNewLogin && routeOf(next.connectionString) !== routeOf(current.connectionString)
  const keepsItsPart = samePlace(next, { ...current, connectionString: next.connectionString })
  if (!needsGrants && keepsItsPart && (await keepsItsDatabase(operation, next, current))) return
  const files = await readMigrationFiles(directory.deployment.migrations)
  const state = await readState(operation, next, all, files)
  const { target, pending, error } = state
  const unready = (what: string) =>
    new ProvisioningFailed(
      `The ${placeOf(next)} ${what}. An update copies nothing: restore the tenant's data there first.`,
    )
  if (error !== undefined) throw isMissingDatabase(error) ? unready('does not exist') : error
  if (pending[0]) throw unready(`lacks the migration ${pending[0].tag}`)
  await checkNotCatalog(operation, next)
  await checkNotCentral(operation, next)
  await checkNotShared(sessions, next, all)
  await checkNotLeftover(sessions, next)
  if (needsGrants) await applyPending(sessions, state, { files, warn: () => {} })
  await checkServes(operation, next)

  // A shared database is migrated whether or not this tenant's rows were copied to it.
  if (next.isolation !== 'row') return
  const rowsOf = (tenant: TenantRecord, owner = tenant) =>
    sessions.open({ record: owner }, ({ sql }) => tableWithRowsOf(sql, tenant))
  if ((await rowsOf(next, target.record)) !== undefined) return
  if (current.isolation !== 'row' || (await rowsOf(current)) !== undefined) {
    throw unready(
      `has none of the tenant's rows, which would have ${quote(next.tenantValue)} in ${quote(next.tenantColumn)}`,
    )
  }
}

/** A new user may be a new role in the same database or, behind a pooler, the way to another server. */
async function keepsItsDatabase({ sessions }: Operation, next: TenantRecord, current: TenantRecord): Promise<boolean> {
  if (routeOf(next.connectionString) === routeOf(current.connectionString)) return true
  if (databaseOf(next) !== databaseOf(current)) return false
  const isSameAs = (url: string) =>
    leadsToSameDatabase(sessions, { record: current, url }, { record: next, url: next.connectionString })
  // The old user may have been locked out already.
  return isSameAs(current.connectionString)
    .catch(() => isSameAs(ownerUrl(current)))
    .catch(() => false)
}
