import type { TenantChanges } from '../stores/directory.js'

/**
 * In their order. `migrate` is an import's or a clone's. `catch-up` and those after it are a move's, which goes back to
 * `catch-up` before `fence`, and after a try that took too long.
 */
export type TransferStep =
  'check' | 'build' | 'copy' | 'compare' | 'migrate' | 'catch-up' | 'hold' | 'fence' | 'switch' | 'release'

export interface TransferProgress {
  step: TransferStep
  /** The table that is being copied. */
  table?: string
  /** How many of the `total` tables have been copied. Both are 0 before the copy. */
  done: number
  total: number
  /** How much COPY text has passed so far. */
  bytes: number
  /** With `catch-up`: how many logged changes the new place still lacks. */
  behind?: number
}

export interface TransferOptions {
  /** Called as each step begins, and during the copy. The transfer waits for a promise that it returns. */
  onProgress?: (progress: TransferProgress) => unknown
  /** Stops the transfer, and undoes it. The call rejects with the signal's reason. */
  signal?: AbortSignal
}

export interface TransferResult {
  /** How many rows were copied. */
  rows: number
  /** What was not copied because it is not the tenant's alone, and anything that could not be tidied up. */
  warnings: string[]
}

export const PLACE_KEYS = [
  'isolation',
  'connectionString',
  'adminConnectionString',
  'schemaName',
  'sharedSchemas',
  'sharedTables',
  'tenantColumn',
  'tenantValue',
  'roleSecret',
  'databases',
] as const

/** Where a tenant's data lies. A key that is left out keeps its value, and `null` gives it its default. */
export interface TenantPlace extends Pick<TenantChanges, Exclude<(typeof PLACE_KEYS)[number], 'databases'>> {
  databases?: Readonly<Record<string, string | null>> | null
}

export interface MoveOptions extends TransferOptions {
  /** The longest that requests may wait. A move that needs longer is undone. Default: 30,000. */
  holdMs?: number
  /** Checks what can be checked without building the new place, estimates the copy and the pause, and moves nothing. */
  dryRun?: boolean
}

export interface MoveResult extends TransferResult {
  /** The longest pause of the tenant's requests. After a dry run, an estimate. */
  heldMs: number
  /** Only after a dry run: about how long the copy would take, during which the tenant serves. */
  copyMs?: number
}
