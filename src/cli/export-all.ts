import { join } from 'node:path'
import { inParallel } from '../async.js'
import { isOwnError } from '../errors.js'
import type { TransferOptions, TransferProgress } from '../operations/move-types.js'
import { concurrencyWithin, groupBy } from '../operations/operation.js'
import { createTransfers } from '../operations/transfer/transfers.js'
import type { Wiring } from '../operations/types.js'
import { explain } from '../postgres/sqlstates.js'
import type { Cli } from './command.js'
import { invalidTenants } from './deployment.js'
import { type Colour, count, paint, paragraph, plain } from './terminal.js'

/** What became of one tenant. It has `rows` or an `error`. */
interface Outcome {
  id: string
  folder: string
  rows?: number
  warnings: string[]
  error?: string
}

/** Exports each tenant to a subfolder, whatever becomes of the others, and gives what the command prints. */
export async function exportAll(
  wiring: Wiring,
  root: string,
  { onProgress, signal }: TransferOptions,
): Promise<Parameters<Cli['done']>> {
  const { directory } = wiring
  const outcomeOf = (id: string): Outcome => ({ id, folder: join(root, id), warnings: [] })
  const listed = (await directory.list()).map(({ id }) => outcomeOf(id))
  const invalid = invalidTenants(directory).map(({ tenant, error }) => ({ ...outcomeOf(tenant), error }))
  // The summary gives each warning once, with its tenants.
  const transfers = createTransfers({ ...wiring, log: { ...wiring.log, warn: () => {} } })
  let done = 0
  let bytes = 0

  await inParallel(listed, concurrencyWithin(directory.deployment.pool), async (outcome) => {
    const { id, folder } = outcome
    const show = () => onProgress?.({ step: 'copy', table: id, done, total: listed.length, bytes })
    let counted = 0
    const advance = (progress: TransferProgress) => {
      bytes += progress.bytes - counted
      counted = progress.bytes
      show()
    }
    try {
      Object.assign(outcome, await transfers.export(id, folder, { onProgress: advance, signal }))
    } catch (error) {
      const isRemoved = isOwnError(error) && error.code === 'TENANT_NOT_FOUND'
      if (!isRemoved) outcome.error = explain(error).replace(`Tenant "${id}" was not exported. `, '')
    }
    done++
    show()
  })

  const tenants: Outcome[] = [...listed.filter(({ rows, error }) => (rows ?? error) !== undefined), ...invalid]
  const failed = tenants.filter(({ error }) => error !== undefined).length
  const rows = tenants.reduce((sum, each) => sum + (each.rows ?? 0), 0)
  const summary = `Exported ${count(rows, 'row')} of ${count(tenants.length - failed, 'tenant')} to ${plain(root)}`
  const lines = [
    ...byCause(tenants, 'yellow', 'warning', ({ warnings }) => warnings),
    ...byCause(tenants, 'red', 'failed ', ({ error }) => (error === undefined ? [] : [error])),
    failed > 0 ? `${summary}; ${failed} failed.` : `${summary}.`,
  ]
  return [{ ok: failed === 0, folder: root, rows, tenants }, lines.join('\n')]
}

function byCause(tenants: Outcome[], colour: Colour, label: string, causesOf: (tenant: Outcome) => string[]): string[] {
  const all = tenants.flatMap((tenant) => causesOf(tenant).map((cause) => ({ id: tenant.id, cause })))
  return [...groupBy(all, ({ cause }) => cause)].map(([cause, alike]) => {
    const ids = plain(alike.map(({ id }) => id).join(', '))
    return `${paint(colour, label)}  ${ids}: ${paragraph(cause, ' '.repeat(9))}`
  })
}
