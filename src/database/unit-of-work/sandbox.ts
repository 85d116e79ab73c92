import { ConfigInvalid } from '../../errors.js'
import { ConnectionProvider, type ProviderContext } from './connection-provider.js'
import { Transaction } from './transaction.js'
import { TransactionFrame, type Unit } from './transaction-frame.js'

interface Pin {
  provider: ConnectionProvider
  root: TransactionFrame
}

/** `withRollback`: while it is open, each tenant's work on a database goes into one transaction that never commits. */
export class Sandbox {
  #pinned: Map<string, Pin> | undefined
  #isRunning = false

  constructor(private readonly context: ProviderContext) {}

  get isOpen(): boolean {
    return this.#pinned !== undefined
  }

  async run<T>(fn: () => T | PromiseLike<T>): Promise<T> {
    if (this.#isRunning) {
      throw new ConfigInvalid(
        'withRollback covers the whole tenancy, and is already running. Run these tests one at a time, or give each its own tenancy.',
      )
    }
    const pinned = new Map<string, Pin>()
    this.#pinned = pinned
    this.#isRunning = true
    try {
      return await fn()
    } finally {
      this.#pinned = undefined
      await Promise.all(
        [...pinned.values()].map(async ({ provider, root }) => {
          root.transaction.cancel()
          await root.rollback(undefined)
          await provider.close()
        }),
      )
      this.#isRunning = false
    }
  }

  /** The frame in which an outermost unit becomes a savepoint, if any. `caller` is what its async context carries. */
  hostFor(provider: ConnectionProvider, caller: Unit | undefined): TransactionFrame | undefined {
    const ancestries = Array.from(caller?.frames.values() ?? [], ancestryOf)
    // Work left over from a sandbox that has ended must not run for real.
    for (const [root] of ancestries) if (root && !root.options.isOutermost) root.assertSound()
    if (!this.#pinned) return undefined

    const root = this.#pin(this.#pinned, provider)
    // A unit that is still open blocks the queue, and may be waiting for this one.
    const open = ancestries.filter(([first]) => first === root).map((frames) => frames.filter(isOpen))
    return open.sort((a, b) => b.length - a.length)[0]?.at(-1) ?? root
  }

  #pin(pinned: Map<string, Pin>, { record, tenant, url }: ConnectionProvider): TransactionFrame {
    const key = JSON.stringify([record.id, url, record.isolation, record.schemaName])
    const known = pinned.get(key)
    if (known) return known.root
    // A provider of its own, because the tenant's container may be evicted before the sandbox ends.
    const provider = new ConnectionProvider(record, tenant, url, this.context)
    const root = new TransactionFrame(new Transaction(provider, 'begin', false), undefined, { isOutermost: false })
    pinned.set(key, { provider, root })
    return root
  }
}

/** From the transaction down to `frame`. */
function ancestryOf(frame: TransactionFrame): TransactionFrame[] {
  return frame.parent ? [...ancestryOf(frame.parent), frame] : [frame]
}

function isOpen(frame: TransactionFrame): boolean {
  return frame.state === 'open'
}
