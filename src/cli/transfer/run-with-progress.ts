import { createTransfers } from '../../operations/transfer/transfers.js'
import type { TransferOptions, Transfers } from '../../operations/transfer-types.js'
import type { Invocation } from '../command.js'
import { createTransferBar } from '../progress-bar.js'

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
    const warn = (...args: unknown[]) => {
      bar?.end()
      Reflect.apply(wiring.log.warn, wiring.log, args)
    }
    const log = { ...wiring.log, warn }
    try {
      return await fn(createTransfers({ ...wiring, log }), { onProgress: bar?.advance, signal: stop.signal })
    } finally {
      for (const name of SIGNALS) process.off(name, interrupt)
      bar?.end()
    }
  })
}
