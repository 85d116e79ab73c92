import { z } from 'zod'
import { PLACE_KEYS, samePlace } from '../config/conflicts/database-parts.js'
import type { TenantInput, TenantRecord } from '../config/types.js'
import { ConfigInvalid, ProvisioningFailed, withCause } from '../errors.js'
import { explain } from '../postgres/sqlstates.js'
import { toTenant } from '../stores/tenant.js'
import { checkOptions, findTenant, requireTenant } from './options.js'
import { checkNotCentral } from './places/not-central.js'
import { createWith, unmark } from './provisioning/create-with.js'
import { checkDrop, dropData } from './provisioning/drop.js'
import { checkMove, provision } from './provisioning/provision.js'
import { orRefuse, provisioningFailed } from './provisioning/refusals.js'
import { runSeed, SEEDED_ADVICE } from './provisioning/seed.js'
import { checkNotArriving, forgetDropped, markRemoved, prepareDrop, takeOver } from './transfer/leftovers/lifecycle.js'
import { createTransfers } from './transfer/transfers.js'
import type { CreateOptions, Tenants, Wiring } from './types.js'

const createOptions = z.strictObject({
  adopt: z.boolean().optional(),
  markApplied: z.array(z.string()).optional(),
  seed: z.function().optional(),
})
const removeOptions = z.strictObject({ drop: z.boolean().optional() })

export function createTenants(wiring: Wiring): Tenants {
  const { directory, databases, drained } = wiring

  /** The record goes last, so that a drop which is cut off leaves a suspended tenant whose drop can be run again. */
  async function drop(record: TenantRecord): Promise<void> {
    const { id } = record
    const all = await directory.list()
    await orRefuse(`Tenant "${id}" was not removed.`, checkNotCentral(wiring, record))
    await orRefuse(
      `Tenant "${id}" was not removed.`,
      prepareDrop(databases, record).then(() => checkDrop(databases, record, all)),
    )
    await directory.update(id, { status: 'suspended' }, async (next) => {
      if (samePlace(next, record)) return
      throw new ProvisioningFailed(`Tenant "${id}" was not removed, because it was moved in the meantime. Try again.`)
    })
    await drained(id)
    await orRefuse(
      `Tenant "${id}" is suspended, but its data was not dropped: remove it again to finish.`,
      dropData(databases, record, all).then(() => forgetDropped(databases, record)),
    )
    databases.recheck()
  }

  return {
    ...createTransfers(wiring),

    list: async () => (await directory.list()).map(toTenant),

    async get(id) {
      const record = await findTenant(directory, id)
      return record && toTenant(record)
    },

    async create(input, options = {}) {
      checkOptions('tenants.create()', createOptions, options)
      if (options.markApplied?.length && !options.adopt) {
        throw new ConfigInvalid(
          'markApplied (--mark-applied) needs adopt (--adopt). In an empty place, the marked files would never run.',
        )
      }
      return toTenant(await create(wiring, input, options))
    },

    async update(rawId, changes) {
      const { id } = await requireTenant(directory, rawId)
      const all = PLACE_KEYS.some((key) => changes?.[key] !== undefined) ? await directory.list() : []
      const check = (next: TenantRecord, current: TenantRecord) =>
        orRefuse(`Tenant "${id}" was not moved.`, checkMove(wiring, next, current, all))
      return toTenant(await directory.update(id, changes, check))
    },

    async remove(rawId, options = {}) {
      checkOptions('tenants.remove()', removeOptions, options)
      const record = await requireTenant(directory, rawId)
      if (options.drop) await drop(record)
      await directory.remove(record.id)
      if (options.drop) return toTenant(record)
      await unmark(wiring, record)
      await markRemoved(databases, record).catch((error: unknown) => {
        const details = { tenantId: record.id, reason: explain(error) }
        wiring.log.warn(details, "Could not mark the removed tenant's data, so doctor will not list it")
      })
      return toTenant(record)
    },
  }
}

async function create(wiring: Wiring, input: TenantInput, { seed, ...options }: CreateOptions): Promise<TenantRecord> {
  let seededId: string | undefined
  const advice = seed && `If that data is this tenant's, create it with adopt. ${SEEDED_ADVICE}`
  try {
    return await createWith(wiring, input, async (record, others) => {
      const { databases } = wiring
      const checkExisting = () => checkNotArriving(databases, record)
      await orRefuse(
        `Tenant "${record.id}" was not created.`,
        provision(wiring, record, others, { ...options, advice, checkExisting }).then(() =>
          takeOver(databases, record),
        ),
      )
      if (!seed) return
      await runSeed(wiring, record, seed)
      seededId = record.id
    })
  } catch (error) {
    if (seededId === undefined) throw error
    const message = `Tenant "${seededId}" was seeded, but it could not be stored: ${explain(error)}\n${SEEDED_ADVICE}`
    const problems = error instanceof ConfigInvalid ? error.problems : undefined
    throw withCause(Object.assign(provisioningFailed(message), problems && { problems }), error)
  }
}
