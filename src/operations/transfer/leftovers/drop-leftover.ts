import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { atPlace } from '../../../postgres/admin-session.js'
import { operate } from '../../operation.js'
import { takeTurn, withTurn } from '../../turns.js'
import type { Operation, Wiring } from '../../types.js'
import { removeFence } from '../fence/fence.js'
import { type Address, addressOf, leadsTo, nameOf, readMark, writeMark } from '../fence/mark.js'
import { checkCopyErasure, erase } from './erase.js'
import { findLeftovers, type MarkedCopy } from './find-leftovers.js'

/**
 * Drops the data that tenant `id` left at the place named `from`, as `doctor` lists it. `connectionString` leads there
 * when no tenant's does. Data that a tenant uses, or that has no mark, is never dropped.
 */
export const dropLeftover = (wiring: Wiring, id: string, from: string, connectionString?: string) =>
  operate(wiring, (operation) => dropFrom(operation, id, from, connectionString))

async function dropFrom(operation: Operation, id: string, from: string, connectionString: string | undefined) {
  const { sessions, directory } = operation
  const living = await directory.byId(id)
  if (living === undefined) return drop()
  // A move of the tenant may be filling that very place.
  return withTurn(operation, living, { givesWayBelow: 2 }, drop)

  async function drop(): Promise<void> {
    await directory.reload()
    const all = await directory.list()
    const home = all.find((record) => record.id === id)
    if (home && !living) {
      throw new ProvisioningFailed(`Tenant "${id}" was changed meanwhile. Try again.`)
    }
    const ways = connectionString === undefined ? [] : [wayThrough(id, connectionString, home)]
    const { unused, foreign, used, unreached } = await findLeftovers(operation, all, ways)
    const isNamed = (record: TenantRecord) => record.id === id && nameOf(addressOf(record)) === from
    const copies = unused.filter(({ record }) => isNamed(record))
    const own = used.find(({ record }) => record.id === id)
    const isDropped = (address: Address) =>
      nameOf(address) === from || copies.some(({ record, mark }) => leadsTo(address, record, mark))
    const isTold = own?.mark.left?.some(isDropped) ?? false
    if (copies.length === 0 && foreign.some(({ record }) => isNamed(record))) {
      throw new ProvisioningFailed(
        `The data of tenant "${id}" at ${quote(from, 400)} was left by an application with other migrations or other default database names, so nothing was dropped. Drop it with that application's tenants file. If it is yours, create the tenant there with adopt, and remove it with drop.`,
      )
    }
    if (copies.length === 0 && (!isTold || unreached.some(({ address }) => nameOf(address) === from))) {
      throw new ProvisioningFailed(
        `No unused data of tenant "${id}" was found at ${quote(from, 400)}, so nothing was dropped. "tenantry doctor" lists what can be. If no tenant uses that server, give --connection-string.`,
      )
    }
    // A record that leads to an old copy may mean that the newest data is the one which looks unused.
    if (own?.mark.state === 'moved') {
      throw new ProvisioningFailed(
        `The record of tenant "${id}" leads to an old copy. Mend that first: see "tenantry doctor".`,
      )
    }
    for (const copy of copies) await dropCopy(operation, copy, all, living ? 3 : 2)
    if (own === undefined || !isTold) return
    await sessions.open({ record: own.record }, async (session) => {
      const left = own.mark.left?.filter((address) => !isDropped(address)) ?? []
      await (left.length === 0 && own.mark.state === 'home'
        ? removeFence(session)
        : writeMark(session, { ...own.mark, left }))
    })
  }
}

async function dropCopy(operation: Operation, copy: MarkedCopy, all: readonly TenantRecord[], connections: number) {
  const { record, mark } = copy
  await checkCopyErasure(operation, copy, all)
  // An import or a create holds its lock here, and no tenant's record tells of it.
  const turn = await takeTurn(operation, record, { givesWayBelow: connections })
  try {
    const now = await atPlace(operation.sessions, record, readMark)
    if (now?.since !== mark.since) {
      throw new ProvisioningFailed(`Another command took or dropped that data of tenant "${record.id}" meanwhile.`)
    }
    await erase(operation, record, all, mark)
  } finally {
    await turn?.release()
  }
}

function wayThrough(id: string, connectionString: string, home: TenantRecord | undefined): TenantRecord {
  return {
    name: id,
    hosts: [],
    settings: {},
    status: 'suspended',
    limits: { connections: 1, concurrentRequests: undefined },
    tenantColumn: '',
    tenantValue: id,
    ...home,
    id,
    isolation: 'database',
    connectionString,
    adminConnectionString: undefined,
    databases: {},
    schemaName: undefined,
    sharedSchemas: [],
    sharedTables: [],
  }
}
