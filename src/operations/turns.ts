import { settlesWithin, within } from '../async.js'
import { samePlace } from '../config/conflicts/database-parts.js'
import { normalizeId } from '../config/ids.js'
import type { TenantRecord } from '../config/types.js'
import { BASE_CAP } from '../database/pool/growing-cap.js'
import { ProvisioningFailed } from '../errors.js'
import { unlessMissing } from '../postgres/sqlstates.js'
import type { Directory } from '../stores/directory.js'
import { timings } from '../timings.js'
import { requireTenant } from './operation.js'
import { type LockOptions, lockTenant, type TenantLock } from './tenant-lock.js'
import type { Operation, Wiring } from './types.js'

/* How an operation gets its turn: first among those of this process, for connections, and then at its tenant. */

/** The tenant as the store has it now. If the store can't be read, the last good state answers, as it does for requests. */
export async function currentTenant(directory: Directory, rawId: string): Promise<TenantRecord> {
  const { holds, reread } = directory.channel
  const id = normalizeId(rawId)
  if (id !== undefined) await settlesWithin(holds?.read() ?? reread?.call(directory.channel, id), timings.holdCatchUpMs)
  return requireTenant(directory, rawId)
}

const hasConnections = ({ directory }: Wiring, needed: number) =>
  (directory.deployment.pool.maxConnections ?? BASE_CAP) >= needed

export function checkUnmoved(current: TenantRecord, earlier: TenantRecord): void {
  if (!samePlace(current, earlier)) throw new ProvisioningFailed('Another command moved it meanwhile. Try again.')
}

export interface TurnOptions extends LockOptions {
  /**
   * For work that also runs on few connections: how many it has at once, with the lock's. Where the cap or a pooler
   * gives fewer, the work still does not begin while another has the lock, but it runs without the lock.
   */
  givesWayBelow?: number
  /** A missing database has no lock, and nothing to keep others from. */
  mayBeMissing?: boolean
}

export type Turn = Pick<TenantLock, 'confirm' | 'release'>

/** Takes the lock at the place of `record`. It gives nothing if the work has to do without. */
export async function takeTurn(
  operation: Operation,
  record: TenantRecord,
  { givesWayBelow, mayBeMissing, ...options }: TurnOptions,
): Promise<Turn | undefined> {
  const locking = lockTenant(operation.sessions, record, options)
  const lock = await (mayBeMissing ? unlessMissing(locking) : locking)
  if (lock === undefined || givesWayBelow === undefined) return lock
  let isKept = false
  try {
    isKept = hasConnections(operation, givesWayBelow) && (await hasSecondConnection(operation, record))
    return isKept ? lock : undefined
  } finally {
    if (!isKept) await lock.release()
  }
}

function hasSecondConnection({ sessions, directory, log }: Operation, record: TenantRecord): Promise<boolean> {
  const second = sessions.open({ record }, (session) => session.query('select')).then(() => true)
  return within(patienceMs(directory), second, () => {
    log.warn(
      { tenantId: record.id },
      `The database of tenant "${record.id}" gave no second connection, so other operations on the tenant are not kept out while this one runs. Raise the size of the pool.`,
    )
    return false
  })
}

/** How long a lock is kept while something waits that may need the lock's own connection. */
export const patienceMs = ({ deployment }: Directory) =>
  Math.min(timings.tenantLockPatienceMs, deployment.pool.acquireTimeoutMs / 2)

/**
 * Runs `fn` under the tenant's lock, with the record that the store has once nobody else can change the tenant.
 * `confirm` rejects if another operation may have run since.
 */
export async function withTurn<T>(
  operation: Operation,
  began: TenantRecord,
  options: TurnOptions,
  fn: (record: TenantRecord, confirm: () => Promise<void>) => Promise<T>,
): Promise<T> {
  const { directory } = operation
  const turn = await takeTurn(operation, began, options)
  try {
    const record = await currentTenant(directory, began.id)
    checkUnmoved(record, began)
    const confirmByRecord = async () => {
      if ((await currentTenant(directory, record.id)) === record) return
      throw new ProvisioningFailed('Another command changed it meanwhile. Try again.')
    }
    return await fn(record, turn?.confirm ?? confirmByRecord)
  } finally {
    await turn?.release()
  }
}

/** As `inQueue`, for an operation on a tenant that exists. No lock is held in the queue, so the record must not change. */
export async function inQueueFor<T>(
  wiring: Wiring,
  id: string,
  signal: AbortSignal | undefined,
  fn: (record: TenantRecord) => Promise<T>,
): Promise<T> {
  const began = await currentTenant(wiring.directory, id)
  return inQueue(wiring, signal, async (hasWaited) => {
    if (!hasWaited || (await currentTenant(wiring.directory, id)) === began) return fn(began)
    throw new ProvisioningFailed(
      `Tenant "${began.id}" was changed while this operation waited for its turn, so nothing was done. Try again.`,
    )
  })
}

/** The most that one operation holds at once. */
const CONNECTIONS = 4

const queues = new WeakMap<Directory, { running: number; waiting: Set<() => void> }>()

/**
 * Lets only so many operations run at once that they take half of the cap on connections. Each holds one connection while
 * it waits for the next, so a burst of sign-ups that clone a template would otherwise starve itself and every request.
 */
export async function inQueue<T>(
  { directory }: Wiring,
  signal: AbortSignal | undefined,
  fn: (hasWaited: boolean) => Promise<T>,
): Promise<T> {
  const queue = queues.get(directory) ?? { running: 0, waiting: new Set() }
  queues.set(directory, queue)
  const { maxConnections = BASE_CAP } = directory.deployment.pool
  const isFull = queue.running >= Math.max(1, Math.floor(maxConnections / 2 / CONNECTIONS))
  if (isFull) await waitIn(queue.waiting, signal)
  else queue.running++
  try {
    return await fn(isFull)
  } finally {
    const [next] = queue.waiting
    if (next) next()
    else queue.running--
  }
}

function waitIn(waiting: Set<() => void>, signal: AbortSignal | undefined): Promise<void> {
  signal?.throwIfAborted()
  return new Promise((resolve, reject) => {
    const leave = () => {
      waiting.delete(leave)
      signal?.removeEventListener('abort', leave)
      if (signal?.aborted) reject(signal.reason)
      else resolve()
    }
    waiting.add(leave)
    signal?.addEventListener('abort', leave)
  })
}
