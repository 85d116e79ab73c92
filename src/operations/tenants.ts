import { PLACE_KEYS, samePlace } from '../config/claims/needs.js'
import type { TenantInput, TenantRecord } from '../config/types.js'
import { ConfigInvalid, ProvisioningFailed, withCause } from '../errors.js'
import { explain } from '../postgres/sqlstates.js'
import type { TenantChanges } from '../stores/directory.js'
import { requireTenant } from './operation.js'
import { checkNotCentral } from './places/identity.js'
import { createWith, endCreating } from './provisioning/create-with.js'
import { checkDrop, dropData } from './provisioning/drop.js'
import { checkMove, provision } from './provisioning/provision.js'
import { orRefuse, provisioningFailed } from './provisioning/refusals.js'
import { runSeed, SEEDED_ADVICE } from './provisioning/seed.js'
import { checkNotArriving, forgetDropped, markRemoved, prepareDrop, takeOver } from './transfer/leftovers/lifecycle.js'
import type { CreateOptions, Operation } from './types.js'

export async function updateTenant(operation: Operation, rawId: string, changes: TenantChanges): Promise<TenantRecord> {
  const { directory } = operation
  const { id } = await requireTenant(directory, rawId)
  const all = PLACE_KEYS.some((key) => changes?.[key] !== undefined) ? await directory.list() : []
  const check = (next: TenantRecord, current: TenantRecord) =>
    orRefuse(`Tenant "${id}" was not moved.`, checkMove(operation, next, current, all))
  return directory.update(id, changes, check)
}

export async function removeTenant(
  operation: Operation,
  id: string,
  options: { drop?: boolean },
): Promise<TenantRecord> {
  const { directory, sessions, log } = operation
  const record = await requireTenant(directory, id)
  if (options.drop) await drop(operation, record)
  await directory.remove(record.id)
  if (options.drop) return record
  await endCreating(operation, record)
  await markRemoved(sessions, record).catch((error: unknown) => {
    const details = { tenantId: record.id, reason: explain(error) }
    log.warn(details, "Could not mark the removed tenant's data, so doctor will not list it")
  })
  return record
}

/** The record goes last, so that a drop which is cut off leaves a suspended tenant whose drop can be run again. */
async function drop(operation: Operation, record: TenantRecord): Promise<void> {
  const { directory, sessions, drained } = operation
  const { id } = record
  const all = await directory.list()
  await orRefuse(`Tenant "${id}" was not removed.`, checkNotCentral(operation, record))
  await orRefuse(
    `Tenant "${id}" was not removed.`,
    prepareDrop(sessions, record).then(() => checkDrop(sessions, record, all)),
  )
  await directory.update(id, { status: 'suspended' }, async (next) => {
    if (samePlace(next, record)) return
    throw new ProvisioningFailed(`Tenant "${id}" was not removed, because it was moved in the meantime. Try again.`)
  })
  await drained(id)
  await orRefuse(
    `Tenant "${id}" is suspended, but its data was not dropped: remove it again to finish.`,
    dropData(sessions, record, all).then(() => forgetDropped(sessions, record)),
  )
  operation.databases.recheck()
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
      const checkExisting = () => checkNotArriving(sessions, record)
      await orRefuse(
        `Tenant "${record.id}" was not created.`,
        provision(operation, record, others, { ...options, advice, checkExisting }).then(() =>
          takeOver(sessions, record),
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
