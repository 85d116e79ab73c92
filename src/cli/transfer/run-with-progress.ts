import { createTransfers } from '../../operations/transfer/transfers.js'
import type { TransferOptions, Transfers } from '../../operations/transfer/types.js'
import type { Invocation } from '../command.js'
import { createTransferBar } from '../progress-bar.js'
import { paint, plain } from '../terminal.js'

const SIGNALS = ['SIGINT', 'SIGTERM'] as const

/** Runs a transfer under a progress bar. The first Ctrl-C undoes it, and a second one ends the process at once. */
export function runWithProgress<T>(
  { open, wantsJson }: Invocation,
  fn: (tenants: Transfers, options: TransferOptions) => Promise<T>,
): Promise<T> {
  return open(async (wiring) => {
    const bar = wantsJson() ? undefined : createTransferBar(process.stderr)
    const stop = new AbortController()
    const interrupt = () => stop.abort(new Error('The command was interrupted, and what it had done was undone.'))
    for (const name of SIGNALS) process.once(name, interrupt)
    // The command prints the warnings of its result itself, once the bar has gone.
    const log = { ...wiring.log, warn: () => {} }
    try {
      return await fn(createTransfers({ ...wiring, log }), { onProgress: bar?.advance, signal: stop.signal })
    } finally {
      for (const name of SIGNALS) process.off(name, interrupt)
      bar?.end()
    }
  })
}

export const showWarnings = (warnings: readonly string[]) =>
  warnings.map((warning) => `${paint('yellow', 'warning')} ${plain(warning)}`)
