import { normalizeId } from '../config/ids.js'
import type { PoolConfig, TenantRecord } from '../config/types.js'
import { BASE_CAP } from '../database/pool/growing-cap.js'
import { quote, TenantNotFound } from '../errors.js'
import type { Directory } from '../stores/directory.js'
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
