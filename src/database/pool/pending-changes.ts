import type { DatabasePool } from './database-pool.js'

/** The connections that are opening or closing, for those who must wait until they have. */
export class PendingChanges {
  readonly #changes = new Map<Promise<void>, DatabasePool>()

  add(databasePool: DatabasePool, change: Promise<void>): void {
    const tracked: Promise<void> = change.then(() => void this.#changes.delete(tracked))
    this.#changes.set(tracked, databasePool)
  }

  /** Resolves once the matching database pools' connections have finished opening and closing. */
  async settled(matches: (databasePool: DatabasePool) => boolean): Promise<void> {
    for (;;) {
      const changes = [...this.#changes].filter(([, databasePool]) => matches(databasePool))
      if (changes.length === 0) return
      await Promise.all(changes.map(([change]) => change))
    }
  }
}
