import type { TenantRecord } from '../config/types.js'
import { ProvisioningFailed, withCause } from '../errors.js'
import type { AdminSession, AdminSessions } from '../postgres/admin-session.js'
import { readIdentity } from '../postgres/database-identity.js'
import { lockKey } from '../postgres/locks.js'
import { ownerUrl } from '../postgres/places.js'
import { isLockFailure } from '../postgres/sqlstates.js'
import { timings } from '../timings.js'

/*
 * One operation at a time for each tenant. The lock is an advisory lock on the tenant's id, in the database where its
 * data lies, since that is the one thing which all processes share whatever their store. It belongs to an open
 * transaction, so it works through a pooler and ends with the process. Exports and clones share it.
 */

export interface TenantLock {
  /** The session whose open transaction has the lock. */
  readonly holder: AdminSession
  /** Rejects if the lock was lost with its connection, so that another operation may have run meanwhile. */
  confirm(): Promise<void>
  /** It never rejects, and may be called again. */
  release(): Promise<void>
}

export interface LockOptions {
  isShared?: boolean | undefined
}

/** Takes the lock until the session's transaction ends, or refuses. */
export async function takeTenantLock(session: AdminSession, { isShared }: LockOptions = {}): Promise<void> {
  const { id } = session.record
  const lock = `select pg_advisory_xact_lock${isShared ? '_shared' : ''}(${lockKey('tenant', id)})`
  try {
    await session.run([`set local lock_timeout = ${timings.tenantLockWaitMs}`, lock])
  } catch (error) {
    if (!isLockFailure(error)) throw error
    const others = isShared ? 'a restore' : 'a restore, an export or a clone'
    const message = `Another move, import or drop of tenant "${id}" is running, or ${others}. Wait for it to end, and try again.`
    throw withCause(new ProvisioningFailed(message), error)
  }
}

/** Refuses while another operation has the lock. It keeps nobody out afterwards. */
export const checkIdle = (session: AdminSession) => session.transaction(() => takeTenantLock(session))

interface Held {
  id: string
  url: string
  database: string
  lock: TenantLock
}

const heldBy = new WeakMap<AdminSessions, Set<Held>>()

/** Holds the lock on a connection of its own. An operation that has it already, in that database, gets it again. */
export function lockTenant(sessions: AdminSessions, record: TenantRecord, options?: LockOptions): Promise<TenantLock> {
  const held = heldBy.get(sessions) ?? new Set()
  heldBy.set(sessions, held)
  const { id } = record
  const url = ownerUrl(record)
  const again = (isThere: (each: Held) => boolean): TenantLock | undefined => {
    const found = [...held].find((each) => each.id === id && isThere(each))
    return found && { ...found.lock, release: async () => {} }
  }
  const known = again((each) => each.url === url)
  if (known) return Promise.resolve(known)

  return new Promise((resolve, reject) => {
    const session = sessions.open({ record }, async (holder) => {
      const { database } = await readIdentity(holder.select)
      const known = again((each) => each.database === database)
      if (known) return resolve(known)
      // It is never committed, so losing the connection can't fail finished work.
      await holder.begin()
      await takeTenantLock(holder, options)
      await new Promise<void>((end) => {
        const release = () => {
          held.delete(entry)
          end()
          return ended
        }
        const confirm = () => (held.has(entry) ? confirmLock(holder) : Promise.resolve())
        const entry = { id, url, database, lock: { holder, confirm, release } }
        held.add(entry)
        resolve(entry.lock)
      })
      await holder.rollBack()
    })
    const ended: Promise<void> = session.catch(reject)
  })
}

async function confirmLock(holder: AdminSession): Promise<void> {
  await holder.query('select').catch((error: unknown) => {
    const message = `The connection that kept other operations away from tenant "${holder.record.id}" was lost. Try again.`
    throw withCause(new ProvisioningFailed(message), error)
  })
}
