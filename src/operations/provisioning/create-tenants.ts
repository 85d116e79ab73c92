import { z } from 'zod'
import { PLACE_KEYS, samePlace } from '../../config/claims/needs.js'
import type { TenantRecord } from '../../config/types.js'
import { ConfigInvalid, ProvisioningFailed, withCause } from '../../errors.js'
import { toTenant } from '../../tenants/tenant.js'
import { explain, isMissingDatabase } from '../failures.js'
import { clearMark } from '../migrations/ledger.js'
import { checkOptions, findTenant, requireTenant } from '../options.js'
import { asOwner } from '../places/connection.js'
import type { Tenants, Wiring } from '../types.js'
import { checkDrop, dropData } from './drop.js'
import { checkMove, provision } from './provision.js'

const CreateOptions = z.strictObject({ adopt: z.boolean().optional() })
const RemoveOptions = z.strictObject({ drop: z.boolean().optional() })

export function createTenants(wiring: Wiring): Tenants {
  const { directory, databases, log, drained } = wiring

  /** A mark that outlived its tenant would let the next one of that id have the data without `adopt`. */
  async function unmark(record: TenantRecord): Promise<void> {
    if (record.isolation === 'row') return
    try {
      await asOwner(databases, record, (sql) => clearMark(sql, record))
    } catch (error) {
      if (isMissingDatabase(error)) return
      log.warn(
        { tenantId: record.id, reason: explain(error) },
        "Could not check the tenant's ledger for a create's mark",
      )
    }
  }

  /** The record goes last, so that a drop which is cut off leaves a suspended tenant whose drop can be run again. */
  async function drop(record: TenantRecord): Promise<void> {
    const { id } = record
    const all = await directory.list()
    await orRefuse(`Tenant "${id}" was not removed.`, checkDrop(databases, record, all))
    await directory.update(id, { status: 'suspended' }, async (next) => {
      if (samePlace(next, record)) return
      throw new ProvisioningFailed(`Tenant "${id}" was not removed, as it was moved meanwhile.`)
    })
    await drained(id)
    await orRefuse(
      `Tenant "${id}" is suspended, but its data was not dropped: remove it again to finish.`,
      dropData(databases, record, all),
    )
    databases.recheck()
  }

  return {
    list: async () => (await directory.list()).map(toTenant),

    async get(id) {
      const record = await findTenant(directory, id)
      return record && toTenant(record)
    },

    async create(input, options = {}) {
      checkOptions('tenants.create()', CreateOptions, options)
      const others = await directory.list()
      const created = await directory.create(input, async (record) => {
        // A removed tenant of this id may still be writing, and what it writes must count as data that is there.
        await drained(record.id)
        const adopt = options.adopt === true
        await orRefuse(`Tenant "${record.id}" was not created.`, provision(wiring, record, others, adopt))
        databases.recheck()
      })
      await unmark(created)
      return toTenant(created)
    },

    async update(rawId, changes) {
      const { id } = await requireTenant(directory, rawId)
      const all = PLACE_KEYS.some((key) => changes?.[key] !== undefined) ? await directory.list() : []
      const check = (next: TenantRecord, current: TenantRecord) =>
        orRefuse(`Tenant "${id}" was not moved.`, checkMove(wiring, next, current, all))
      return toTenant(await directory.update(id, changes, check))
    },

    async remove(rawId, options = {}) {
      checkOptions('tenants.remove()', RemoveOptions, options)
      const record = await requireTenant(directory, rawId)
      if (options.drop) await drop(record)
      await directory.remove(record.id)
      if (!options.drop) await unmark(record)
      return toTenant(record)
    },
  }
}

async function orRefuse(outcome: string, work: Promise<void>): Promise<void> {
  try {
    await work
  } catch (error) {
    if (error instanceof ConfigInvalid) throw error
    throw withCause(new ProvisioningFailed(`${outcome} ${explain(error)}`), error)
  }
}
