import { normalizeId } from '../config/ids.js'
import type { PoolConfig, TenantRecord } from '../config/types.js'
import { BASE_CAP } from '../database/pool/growing-cap.js'
import { ConfigInvalid, type ProblemKind, ProvisioningFailed, quote, TenantNotFound, withCause } from '../errors.js'
import type { AdminSession, AdminSessions } from '../postgres/admin-session.js'
import { lockKey } from '../postgres/locks.js'
import { explain, isLockFailure } from '../postgres/sqlstates.js'
import type { Directory } from '../stores/directory.js'
import { timings } from '../timings.js'
import type { Operation, Wiring } from './types.js'

export function operate<T>(wiring: Wiring, fn: (operation: Operation) => Promise<T>): Promise<T> {
  return wiring.databases.withSessions((sessions) => fn({ ...wiring, sessions }))
}

/** Leaves half of a small cap to the requests that the process serves meanwhile. */
export function concurrencyWithin({ maxConnections = BASE_CAP }: PoolConfig, asked?: number): number {
  return asked === undefined ? Math.min(4, Math.ceil(maxConnections / 2)) : Math.min(asked, maxConnections)
}

export async function findTenant(directory: Directory, rawId: string): Promise<TenantRecord | undefined> {
  const id = normalizeId(rawId)
  return id === undefined ? undefined : directory.byId(id)
}

export async function requireTenant(directory: Directory, id: string): Promise<TenantRecord> {
  const record = await findTenant(directory, id)
  if (record === undefined) throw new TenantNotFound(quote(String(id)))
  return record
}

export function groupBy<T>(items: Iterable<T>, keyOf: (item: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>()
  for (const item of items) {
    const key = keyOf(item)
    const group = groups.get(key)
    if (group) group.push(item)
    else groups.set(key, [item])
  }
  return groups
}

/** It has `problems`, as a refusal by the store has, so that a form can treat the two alike. */
export function provisioningFailed(message: string, kind: ProblemKind = 'other'): Error {
  return Object.assign(new ProvisioningFailed(message), { problems: [{ path: '', kind, message }] })
}

/** Turns a failure of `work` into a `PROVISIONING_FAILED` that starts with `outcome`. */
export async function orRefuse<T>(outcome: string, work: Promise<T>): Promise<T> {
  try {
    return await work
  } catch (error) {
    if (error instanceof ConfigInvalid) throw error
    const kind = error instanceof ProvisioningFailed ? error.problems?.[0]?.kind : undefined
    throw withCause(provisioningFailed(`${outcome} ${explain(error)}`, kind), error)
  }
}

/**
 * Keeps every other move, import or drop of this tenant out of the place's database while `fn` runs. The lock belongs
 * to an open transaction, so it works through a pooler and ends with the process. `fn` gets that transaction's session.
 */
export function withTenantLock<T>(
  sessions: AdminSessions,
  record: TenantRecord,
  fn: (holder: AdminSession) => Promise<T>,
): Promise<T> {
  return sessions.open({ record }, async (holder) => {
    // It is never committed, so losing the connection can't fail finished work.
    const lock = `select pg_advisory_xact_lock(${lockKey('tenant', record.id)})`
    await holder.begin()
    await holder.run([`set local lock_timeout = ${timings.tenantLockWaitMs}`, lock]).catch((error: unknown) => {
      if (!isLockFailure(error)) throw error
      throw new ProvisioningFailed(
        `Another move, import or drop of tenant "${record.id}" is running. Wait for it to end, and try again.`,
      )
    })
    return fn(holder).finally(() => holder.rollBack())
  })
}
