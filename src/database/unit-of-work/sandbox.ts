import { ConfigInvalid } from '../../errors.js'
import { Link, type LinkContext } from './connection-provider.js'
import { Transaction } from './transaction.js'
import { Level, type Unit } from './transaction-frame.js'

interface Pin {
  link: Link
  root: Level
}

/** `withRollback`: while it is open, each tenant's work on a database goes into one transaction that never commits. */
export class Sandbox {
  #pinned: Map<string, Pin> | undefined
  #isRunning = false

  constructor(private readonly context: LinkContext) {}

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
        [...pinned.values()].map(async ({ link, root }) => {
          root.transaction.cancel()
          await root.rollback(undefined)
          await link.close()
        }),
      )
      this.#isRunning = false
    }
  }

  /** The level in which an outermost unit becomes a savepoint, if any. `caller` is what its async context carries. */
  hostFor(link: Link, caller: Unit | undefined): Level | undefined {
    const ancestries = Array.from(caller?.levels.values() ?? [], ancestryOf)
    // Work left over from a sandbox that has ended must not run for real.
    for (const [root] of ancestries) if (root && !root.options.isOutermost) root.assertSound()
    if (!this.#pinned) return undefined

    const root = this.#pin(this.#pinned, link)
    // A unit that is still open has the turn, and may be waiting for this one.
    const open = ancestries.filter(([first]) => first === root).map((levels) => levels.filter(isOpen))
    return open.sort((a, b) => b.length - a.length)[0]?.at(-1) ?? root
  }

  #pin(pinned: Map<string, Pin>, { record, tenant, url }: Link): Level {
    const key = JSON.stringify([record.id, url, record.isolation, record.schemaName])
    const known = pinned.get(key)
    if (known) return known.root
    // A link of its own, because the tenant's container may be evicted before the sandbox ends.
    const link = new Link(record, tenant, url, this.context)
    const root = new Level(new Transaction(link, 'begin', false), undefined, { isOutermost: false })
    pinned.set(key, { link, root })
    return root
  }
}

/** From the transaction down to `level`. */
function ancestryOf(level: Level): Level[] {
  return level.parent ? [...ancestryOf(level.parent), level] : [level]
}

function isOpen(level: Level): boolean {
  return level.state === 'open'
}
