import { z } from 'zod'
import { timings } from '../timings.js'

/** By tenant id, for how many more milliseconds the tenant is held. */
export type HoldTimes = ReadonlyMap<string, number>

/** Takes all the holds that a store has. The store must already have announced every record that is older than they are. */
export type HoldsListener = (holds: HoldTimes) => void

/** How a store passes a hold on to other processes. */
export interface HoldStore {
  /** The time in which every process that follows the store hears of a hold, and its short units of work end. */
  readonly noticeMs: number
  /** Holds the tenant for `ms` from now, or with 0 ends its hold. This process has heard of it when this resolves. */
  write(id: string, ms: number): Promise<void>
  /** Reads the holds and the tenants now. */
  read(): Promise<void>
}

/** This is a stored format: by tenant id, the end of the hold in milliseconds since 1970. */
const StoredHolds = z.record(z.string(), z.number())

/** Whatever was stored, no hold outlasts `timings.holdLifeMs`. What can't be read counts as no hold: the fence stays. */
export function timesOf(stored: unknown, now: number): HoldTimes {
  const ends = stored ? Object.entries(StoredHolds.safeParse(stored).data ?? {}) : []
  return new Map(ends.flatMap(([id, end]) => (end > now ? [[id, Math.min(end - now, timings.holdLifeMs)]] : [])))
}

/** What to store so that `id` is held for `ms`, or nothing if no hold is left. */
export function withHold(holds: HoldTimes, id: string, ms: number, now: number): Record<string, number> | undefined {
  const left = [...new Map(holds).set(id, ms)].filter(([, time]) => time > 0)
  return left.length === 0 ? undefined : Object.fromEntries(left.map(([held, time]) => [held, Math.round(now + time)]))
}

/** The ways in which word of a move gets from one process to another through a store. It may have none. */
export interface MoveChannel {
  /** A store without this can hold a tenant in the mover's own process alone. */
  readonly holds?: HoldStore
  /** Asks for one tenant now. For a store that other processes change, and that can't pass their holds on. */
  reread?(id: string): Promise<void>
  /** It tells of a change only when it is asked. */
  readonly isSilent?: boolean
}
