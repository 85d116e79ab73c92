import { normalizeId } from '../config/ids.js'
import type { PoolConfig, TenantRecord } from '../config/types.js'
import { BASE_CAP } from '../database/pool/growing-cap.js'
import { ConfigInvalid, type ProblemKind, ProvisioningFailed, quote, TenantNotFound, withCause } from '../errors.js'
import type { AdminSession, AdminSessions } from '../postgres/admin-session.js'
import { explain } from '../postgres/sqlstates.js'
import type { Directory } from '../stores/directory.js'
import { lockTenant } from './tenant-lock.js'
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

/** Keeps every other operation on this tenant out of the place's database while `fn` runs. `fn` gets the lock's session. */
export async function withTenantLock<T>(
  sessions: AdminSessions,
  record: TenantRecord,
  fn: (holder: AdminSession) => Promise<T>,
): Promise<T> {
  const { holder, release } = await lockTenant(sessions, record)
  try {
    return await fn(holder)
  } finally {
    await release()
  }
}
