import { withId } from '../../../config/checks/check-defaults.js'
import type { TenantRecord } from '../../../config/types.js'
import { ProvisioningFailed, quote } from '../../../errors.js'
import { type AdminSession, atPlace } from '../../../postgres/admin-session.js'
import { databaseOf } from '../../../postgres/places.js'
import { explain, unlessMissing } from '../../../postgres/sqlstates.js'
import { checkNotCentral } from '../../places/identity.js'
import { listedCheck } from '../../places/maintenance-database.js'
import { checkDrop, dropData } from '../../provisioning/drop.js'
import type { Operation } from '../../types.js'
import { closeFence, installFence, removeFence, removeLog, unfenceSharedTables } from '../fence/fence.js'
import {
  type Address,
  addressOf,
  copiesOf,
  leadsTo,
  type Mark,
  nameOf,
  readMark,
  updateFlag,
  writeMark,
} from '../fence/mark.js'
import { deleteTenantRows } from '../place/delete-rows.js'
import { inDatabase, type MarkedCopy, recordAt } from './find-leftovers.js'

/** Refuses an erasure that would reach beyond the data at this place. */
export async function checkErasure(operation: Operation, record: TenantRecord, all: readonly TenantRecord[]) {
  await checkNotCentral(operation, record)
  await checkDrop(operation.sessions, record, all)
}

/** The check passes over the tenant whose data is dropped, and here that tenant must be kept safe like any other. */
export const checkCopyErasure = (operation: Operation, { record }: MarkedCopy, all: readonly TenantRecord[]) =>
  checkErasure(operation, { ...record, id: `${record.id} (unused copy)` }, all)

/**
 * Erases the data at a place, and can be run again. `mark` is that of an unused copy. Tables that stay keep the copy's
 * closed fence, or they would take the writes of a process that never heard of the move.
 */
export async function erase(
  { sessions }: Operation,
  record: TenantRecord,
  all: readonly TenantRecord[],
  mark?: Mark,
): Promise<void> {
  if (record.isolation === 'database') return dropData(sessions, record, all)
  if (record.isolation === 'schema') {
    await atPlace(sessions, record, unfenceSharedTables)
    await dropData(sessions, record, all)
  }
  // Under a shared schema, another tenant with this value reads the very same rows.
  const isInUse = (other: TenantRecord) =>
    (other.id !== record.id || mark !== undefined) &&
    other.tenantValue === record.tenantValue &&
    databaseOf(other) === databaseOf(record)
  const sharedSchemas = record.sharedSchemas.filter(
    (name) => !all.some((other) => isInUse(other) && (other.isolation === 'row' || other.sharedSchemas.includes(name))),
  )
  await atPlace(sessions, { ...record, sharedSchemas }, async (session) => {
    const hasTables = await deleteTenantRows(session)
    if (mark?.isFenced && hasTables) await keepFence(session, mark)
    else if (await readMark(session)) await removeFence(session)
    await updateFlag(session)
  })
}

async function keepFence(session: AdminSession, { move, to, application }: Mark): Promise<void> {
  await removeLog(session)
  await writeMark(session, { state: 'moved', isDropped: true, move, to, application })
  await closeFence(session)
  await installFence(session)
}

/** The copies that the tenant's moves left, by the mark at its home. It refuses if one of them can't be reached. */
export async function findOldCopies(operation: Operation, home: TenantRecord, all: readonly TenantRecord[]) {
  const { sessions } = operation
  const own = await atPlace(sessions, home, readMark)
  if (own?.state === 'moved') {
    throw new ProvisioningFailed(
      'Its record leads to an old, fenced copy, and its newer data lies elsewhere. Mend that first: see "tenantry doctor".',
    )
  }
  const addresses = own ? copiesOf(own) : []
  const isListed = listedCheck(sessions)
  const ways = [home, ...all, ...defaultWay(operation, home)]

  async function copyAt(address: Address): Promise<MarkedCopy | undefined> {
    const onServer = ways.filter((way) => addressOf(way).server === address.server)
    const way = onServer.find((each) => addressOf(each).user === address.user) ?? onServer[0]
    if (way === undefined) throw new Error("no tenant's connection string leads to that server")
    const via = inDatabase(way, address.database)
    const place = recordAt(via, { ...address, id: home.id, tenantColumn: home.tenantColumn })
    const mark = await unlessMissing(isListed(place).then(() => sessions.open({ record: place }, readMark)))
    // Whatever else lies there by now is not this tenant's.
    if (mark?.id !== home.id || mark.isDropped) return undefined
    // A move back to an old copy claims it before the mark at home says so.
    const isFromHome = mark.state === 'arriving' && mark.left?.some((from) => leadsTo(from, home, undefined))
    if (mark.move !== address.move && !isFromHome) return undefined
    if (mark.state === 'home' || mark.state === 'removed') return undefined
    return { record: recordAt(inDatabase({ ...way, sharedTables: home.sharedTables }, address.database), mark), mark }
  }

  const copies: MarkedCopy[] = []
  for (const address of addresses) {
    const copy = await copyAt(address).catch((error: unknown) => {
      throw new ProvisioningFailed(
        `Its old copy at ${quote(nameOf(address), 400)} can't be reached: ${explain(error)}. Drop that copy first, with the command that "tenantry doctor" gives. If that server is gone for good, remove the tenant without drop, and then drop its data likewise.`,
      )
    })
    if (copy) copies.push(copy)
  }
  return copies
}

/** New tenants' server may have no tenant at the moment. */
function defaultWay({ directory }: Operation, home: TenantRecord): TenantRecord[] {
  const { defaults } = directory.neighbours().index.rules
  const url = defaults.adminConnectionString ?? defaults.connectionString
  return url === undefined
    ? []
    : [{ ...home, connectionString: withId(url, home.id), adminConnectionString: undefined }]
}
