import { ConfigInvalid } from '../errors.js'
import { Link, type LinkContext } from './link.js'
import { Transaction } from './transaction.js'
import { Level } from './unit.js'

/** `withRollback`: while it is open, each tenant's work on a database goes into one transaction that never commits. */
export class Sandbox {
  #pinned: Map<string, { link: Link; root: Level }> | undefined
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
    const pinned = new Map<string, { link: Link; root: Level }>()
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

  /** The level in which an outermost unit becomes a savepoint, if any. `caller` is the level of its async context. */
  hostFor({ record, tenant, url }: Link, caller: Level | undefined): Level | undefined {
    const root = caller && rootOf(caller)
    if (caller && root && !root.options.isOutermost) {
      // Left over from a sandbox that has ended, it must not run for real.
      root.assertSound()
      // A unit that is still open has the turn, and may be waiting for this one.
      for (let level: Level | undefined = caller; level; level = level.parent) if (level.state === 'open') return level
    }
    if (!this.#pinned) return undefined

    const key = JSON.stringify([record.id, url, record.isolation, record.schemaName])
    let pin = this.#pinned.get(key)
    if (!pin) {
      // A link of its own, because the tenant's container may be evicted before the sandbox ends.
      const link = new Link(record, tenant, url, this.context)
      pin = { link, root: new Level(new Transaction(link, 'begin', false), undefined, { isOutermost: false }) }
      this.#pinned.set(key, pin)
    }
    return pin.root
  }
}

function rootOf(level: Level): Level {
  return level.parent ? rootOf(level.parent) : level
}
