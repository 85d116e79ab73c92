import { clash } from './database-parts.js'

type Group = string | undefined

/** Which tenants hold each key, and in which group. */
export class ResourceHolders {
  /** The id of the one tenant that has a key, or the tenants that have it in common, by their groups. */
  readonly #holders = new Map<string, string | Map<Group, Set<string>>>()

  add(id: string, key: string, group: Group): void {
    const holders = this.#holders.get(key)
    if (group === undefined && (holders === undefined || holders === id)) {
      this.#holders.set(key, id)
      return
    }
    const groups = typeof holders === 'string' ? new Map([[undefined, new Set([holders])]]) : (holders ?? new Map())
    this.#holders.set(key, groups.set(group, (groups.get(group) ?? new Set()).add(id)))
  }

  delete(id: string, key: string, group: Group): void {
    const holders = this.#holders.get(key)
    if (typeof holders === 'object') {
      holders.get(group)?.delete(id)
      if (holders.get(group)?.size === 0) holders.delete(group)
    }
    if (typeof holders === 'object' ? holders.size === 0 : holders === id) this.#holders.delete(key)
  }

  /** The ids of the tenants that stand in the way of taking `key` in `group`. */
  *clashingWith(key: string, group: Group): Generator<string> {
    const holders = this.#holders.get(key)
    if (typeof holders === 'string') yield holders
    else for (const [theirs, ids] of holders ?? []) if (clash(group, theirs)) yield* ids
  }
}
