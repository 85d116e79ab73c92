import type { AdminSession } from '../../../postgres/admin-session.js'
import { timings } from '../../../timings.js'
import { crossingKeys } from '../load/collisions.js'
import type { TablePair } from '../load/match-tables.js'
import { matchSequences, raiseSequences } from '../place/sequences.js'
import { type CopiedSequence, keyOf } from '../tenant-copy.js'

/** How many values of a shared sequence are set aside at a time, unless that is more than this share of those it has left. */
const MOST_SPARE = 100_000n
const SHARE_OF_THE_REST = 1000n

interface SharedSequence {
  step: bigint
  /** Its last value in the direction of `step`. */
  end: bigint
  /** It gives a key that lacks the tenant column. */
  isKey: boolean
  /** The statement after which sessions draw no value that they have in stock, if they keep one. */
  dropStock: string | undefined
}

/**
 * Keeps the new place's sequences past the old place's. One that other tenants draw from is raised further than needed
 * if it is in use: then they draw no key that the tenant is about to draw, and the pause need not wait for their locks.
 */
export class SequenceFollower {
  /** By key, the value up to which nobody draws at the new place. */
  readonly #raised = new Map<string, string>()

  private constructor(private readonly shared: ReadonlyMap<string, SharedSequence>) {}

  /** For before the copy, while neighbours could still draw the keys that it needs. */
  static async open(target: AdminSession, sequences: readonly CopiedSequence[], pairs: readonly TablePair[]) {
    const crossing = new Set<string>()
    for (const pair of pairs) if ((await crossingKeys(target, pair)).length > 0) crossing.add(pair.to.oid)
    const shared = new Map<string, SharedSequence>()
    for (const [key, sequence] of await matchSequences(target, sequences)) {
      const { own, cycles, qualified, tables, step, ascends, min, max, cache, isAlterable } = sequence
      if (own || cycles) continue
      shared.set(key, {
        step: BigInt(step),
        end: BigInt(ascends ? max : min),
        isKey: tables?.split(',').some((oid) => crossing.has(oid)) ?? false,
        dropStock: cache !== '1' && isAlterable ? `alter sequence ${qualified} cache ${cache}` : undefined,
      })
    }
    const follower = new SequenceFollower(shared)
    const keys = sequences.filter((sequence) => shared.get(keyOf(sequence))?.isKey)
    follower.note(await follower.raise(target, keys, true))
    return follower
  }

  /** Gives what it raised, for `note` once that is committed. */
  async raise(target: AdminSession, sequences: readonly CopiedSequence[], setsAside: boolean) {
    const behind = sequences.filter((sequence) => this.#isBehind(sequence))
    const raised = setsAside ? behind.map((sequence) => this.#withSpare(sequence)) : behind
    const alters = raised.flatMap((sequence) => this.shared.get(keyOf(sequence))?.dropStock ?? [])
    if (alters.length > 0) await target.run([`set local lock_timeout = ${timings.briefLockMs}`, ...alters])
    if (raised.length > 0) await raiseSequences(target, raised)
    return raised
  }

  note(raised: readonly CopiedSequence[]): void {
    for (const sequence of raised) if (this.#isBehind(sequence)) this.#raised.set(keyOf(sequence), sequence.value)
  }

  #isBehind(sequence: CopiedSequence): boolean {
    const [raised, shared] = [this.#raised.get(keyOf(sequence)), this.shared.get(keyOf(sequence))]
    if (raised === undefined || shared === undefined) return raised !== sequence.value
    return (BigInt(sequence.value) - BigInt(raised)) * shared.step > 0n
  }

  #withSpare(sequence: CopiedSequence): CopiedSequence {
    const shared = this.shared.get(keyOf(sequence))
    if (shared === undefined) return sequence
    const value = BigInt(sequence.value)
    const share = (shared.end - value) / shared.step / SHARE_OF_THE_REST
    return share > 0n
      ? { ...sequence, value: String(value + shared.step * (share < MOST_SPARE ? share : MOST_SPARE)) }
      : sequence
  }
}
