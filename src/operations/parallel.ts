import type { PoolConfig } from '../config/types.js'
import { BASE_CAP } from '../database/pool/growing-cap.js'

/** Leaves half of a small cap to the requests that the process serves meanwhile. */
export function concurrencyWithin({ maxConnections = BASE_CAP }: PoolConfig, asked?: number): number {
  return asked === undefined ? Math.min(4, Math.ceil(maxConnections / 2)) : Math.min(asked, maxConnections)
}
