import type { TenantRecord } from '../../config/types.js'
import { ConfigInvalid, ProvisioningFailed, TenantNotFound, withCause } from '../../errors.js'
import type { AdminSession } from '../../postgres/admin-session.js'
import { placeOf } from '../../postgres/places.js'
import { explain } from '../../postgres/sqlstates.js'
import { type MigrationFile, readMigrationFiles } from '../migrations/migration-files.js'
import type { TransferProgress, TransferStep } from '../move-types.js'
import { operate, provisioningFailed } from '../operation.js'
import type { ImportOptions } from '../transfer-types.js'
import type { Operation, Wiring } from '../types.js'
import { applicationOf, signing } from './fence/application.js'

/** What every part of one export, import, clone, move or restore works with. */
export interface Transfer extends Operation {
  files: readonly MigrationFile[]
  signal: AbortSignal | undefined
  /** The tables of the copy that the caller wants left out, as the caller wrote them. */
  skipTables: readonly string[]
  /** Tells the caller's `onProgress`. It never rejects. */
  report(step: TransferStep, details?: Partial<TransferProgress>): Promise<void>
  /** For the result, and for the log. */
  warn(message: string): void
}

const REPORT_EVERY_BYTES = 1 << 20

/** Gives a function that passes each table's bytes on, and reports how far the copy has come. */
export function copyMeter({ report }: Transfer, total: number) {
  let done = 0
  let bytes = 0
  return async function* (table: string, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let reported = bytes
    await report('copy', { table, done, total, bytes })
    for await (const chunk of chunks) {
      yield chunk
      bytes += chunk.length
      if (bytes - reported < REPORT_EVERY_BYTES) continue
      reported = bytes
      await report('copy', { table, done, total, bytes })
    }
    if (++done === total) await report('copy', { table, done, total, bytes })
  }
}

/** How often tidying up tries for a lock, which takes a few seconds in all. */
export const TIDY_ATTEMPTS = 10

/**
 * Removes something harmless that a transfer left, also after an abort, and so on a connection of its own. A failure
 * does not change the transfer's outcome: it is a warning that names `what` is left.
 */
export async function tidyUp(
  transfer: Transfer,
  record: TenantRecord,
  what: string,
  fn: (session: AdminSession) => Promise<unknown>,
): Promise<void> {
  await transfer.sessions.open({ record }, fn).catch(leftBehind(transfer, record, what))
}

export const leftBehind = (transfer: Transfer, record: TenantRecord, what: string) => (error: unknown) =>
  transfer.warn(`Could not remove ${what} in ${placeOf(record)}: ${explain(error)}`)

/** A failure whose message already says what became of the tenant. */
export class Unfinished extends Error {}

/** Runs one transfer. A failure's message starts with `outcome`, such as `Tenant "acme" was not moved.` */
export async function runTransfer<T extends object>(
  wiring: Wiring,
  outcome: string,
  { onProgress, signal, skipTables = [] }: ImportOptions,
  fn: (transfer: Transfer) => Promise<T>,
): Promise<T & { warnings: string[] }> {
  const { directory, log } = wiring
  const warnings = new Set<string>()
  let progress: TransferProgress = { step: 'check', done: 0, total: 0, bytes: 0 }

  const report: Transfer['report'] = async (step, details) => {
    const { done, total, bytes } = progress
    progress = { step, done, total, bytes, ...details }
    try {
      await onProgress?.({ ...progress })
    } catch (err) {
      log.error({ err }, 'The onProgress callback of a transfer threw')
    }
  }

  try {
    signal?.throwIfAborted()
    const files = await readMigrationFiles(directory.deployment.migrations)
    const result = await operate(wiring, (operation) =>
      fn({
        ...operation,
        sessions: signing(operation.sessions, applicationOf(directory, files)),
        files,
        signal,
        skipTables,
        report,
        warn: (message) => warnings.add(message),
      }),
    )
    return { ...result, warnings: [...warnings] }
  } catch (error) {
    if (error instanceof Unfinished) throw withCause(new ProvisioningFailed(error.message), error.cause)
    signal?.throwIfAborted()
    if (error instanceof ConfigInvalid || error instanceof TenantNotFound) throw error
    const kind = error instanceof ProvisioningFailed ? error.problems?.[0]?.kind : undefined
    throw withCause(provisioningFailed(`${outcome} ${explain(error)}`, kind), error)
  } finally {
    for (const warning of warnings) log.warn(warning)
  }
}

/** A move, a clone and an import each hold several connections at once, and would wait for themselves with fewer. */
export function requireConnections({ directory }: Wiring, needed: number): void {
  const cap = directory.deployment.pool.maxConnections
  if (cap === undefined || cap >= needed) return
  throw new ConfigInvalid(`This needs ${needed} connections at once, and "pool.maxConnections" is ${cap}. Raise it.`)
}
