import type { Census } from './census.js'
import type { Destination } from './database-pool.js'

/** What a census leaves for this process, less each connection that is opened on the strength of it. */
export class SpareRoom {
  #server: number
  readonly #roles: Map<string, number>
  readonly #databases: Map<string, number>

  /** `connecting` is where this process's own connects led as the census began, which it may not have counted. */
  constructor({ server, roles, databases, claimed }: Census, connecting: Iterable<Destination>) {
    // A claim doesn't say for which role or database it is, so it counts against all of them.
    const unclaimed = (spare: ReadonlyMap<string, number>) =>
      new Map([...spare].map(([name, count]) => [name, count - claimed]))
    this.#server = server - claimed
    this.#roles = unclaimed(roles)
    this.#databases = unclaimed(databases)
    for (const destination of connecting) this.take(destination)
  }

  fits({ user, database }: Destination): boolean {
    return Math.min(this.#server, this.#roles.get(user) ?? 1, this.#databases.get(database) ?? 1) > 0
  }

  take({ user, database }: Destination): void {
    this.#server--
    decrement(this.#roles, user)
    decrement(this.#databases, database)
  }
}

function decrement(counts: Map<string, number>, name: string): void {
  const count = counts.get(name)
  if (count !== undefined) counts.set(name, count - 1)
}
