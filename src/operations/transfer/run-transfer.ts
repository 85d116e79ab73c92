import { ConfigInvalid, ProvisioningFailed, TenantNotFound, withCause } from '../../errors.js'
import { explain } from '../../postgres/sqlstates.js'
import { readMigrationFiles } from '../migrations/migration-files.js'
import { operate } from '../operation.js'
import { provisioningFailed } from '../provisioning/refusals.js'
import type { TransferOptions, TransferProgress } from '../transfer-types.js'
import type { Wiring } from '../types.js'
import type { Transfer } from './transfer.js'

/** A failure whose message already says what became of the tenant. */
export class Unfinished extends Error {}

/** Runs one transfer. A failure's message starts with `outcome`, such as `Tenant "acme" was not moved.` */
export async function runTransfer<T extends object>(
  wiring: Wiring,
  outcome: string,
  { onProgress, signal }: TransferOptions,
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
    await report('check')
    const files = await readMigrationFiles(directory.deployment.migrations)
    const result = await operate(wiring, (operation) =>
      fn({ ...operation, files, signal, report, warn: (message) => warnings.add(message) }),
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
