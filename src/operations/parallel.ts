import type { PoolConfig } from '../config/types.js'
import { BASE_CAP } from '../database/pool/growing-cap.js'

/** Leaves half of a small cap to the requests that the process serves meanwhile. */
export function concurrencyWithin({ maxConnections = BASE_CAP }: PoolConfig, asked?: number): number {
  return asked === undefined ? Math.min(4, Math.ceil(maxConnections / 2)) : Math.min(asked, maxConnections)
}

/** Calls `fn`, which must not reject, for each item, at most `concurrency` at a time. */
export async function inParallel<T>(
  items: Iterable<T>,
  concurrency: number,
  fn: (item: T) => Promise<void>,
): Promise<void> {
  const all = [...items]
  const queue = all.values()
  const work = async () => {
    for (const item of queue) await fn(item)
  }
  await Promise.all(Array.from({ length: Math.min(concurrency, all.length) }, work))
}
