import { within } from '../async.js'
import type { TenantRecord } from '../config/types.js'
import type { Directory } from '../stores/directory.js'
import type { HoldTimes } from '../stores/hold-store.js'
import { type DirectoryOptions, openDirectory } from '../stores/open-directory.js'
import { timings } from '../timings.js'

export interface DirectoryWithMoves extends Directory {
  readonly moves: MoveEvents
}

/** Opens the directory, and listens to it for moves from its first read until it is closed. */
export async function openDirectoryWithMoves(options: DirectoryOptions): Promise<DirectoryWithMoves> {
  const moves: MoveEvents = new MoveEvents(() => directory)
  const directory = await openDirectory({
    ...options,
    onHolds: (holds) => moves.takeHolds(holds),
    onChange(id, record) {
      options.onChange(id, record)
      moves.takeRecord(id, record)
    },
  })
  if (options.store && options.watch !== false) moves.ageRecords()
  const { close: closeStore } = directory
  const close = () => {
    moves.close()
    return closeStore()
  }
  return Object.assign(directory, { moves, close })
}

export interface MoveListener {
  /** The tenant's hold began or ended, or the notice or the suspicion of a move did. */
  holdChanged(): void
  /** `record` is `undefined` for a tenant that was removed. */
  recordChanged?(record: TenantRecord | undefined): void
  /** The store tells of a change only when it is asked, and it is time to ask. */
  recordAged?(): void
}

/** Starts the key under which a notice lies among the stored holds. No id has a colon, so older releases pass it over. */
const NOTICE = 'moving:'

const idOf = (key: string) => key.replace(NOTICE, '')

interface Hold {
  readonly heardAt: number
  lapse: NodeJS.Timeout
}

/**
 * What this process has heard of moves: which tenants are being moved or are held, and which records have changed. It
 * hears of a new record before it hears that the notice or the hold has ended, so nothing goes on at the old place.
 */
export class MoveEvents {
  readonly #holds = new Map<string, Hold>()
  readonly #listeners = new Map<string, Set<MoveListener>>()
  readonly #catchUps = new Map<string, Promise<boolean>>()
  readonly #suspects = new Set<string>()
  #ageing: NodeJS.Timeout | undefined
  #isClosed = false

  constructor(private readonly directory: () => Directory) {}

  /** How long a mover must wait, after it has stored a hold, before it fences the tenant or switches its record. */
  get noticeMs(): number {
    return this.directory().channel.holds?.noticeMs ?? timings.localHoldNoticeMs
  }

  /** Whether a move that another process makes comes with no hold. */
  get missesHolds(): boolean {
    return this.directory().channel.reread !== undefined
  }

  /** Whether other processes learn of a new record only when they happen to ask for it. */
  get isSilent(): boolean {
    return this.directory().channel.isSilent === true
  }

  /** Whether a record that a move has switched lasts only as long as this process. */
  get forgetsRecords(): boolean {
    const { holds, reread } = this.directory().channel
    return holds === undefined && reread === undefined
  }

  /** Whether a mover has given notice, so that the tenant's statements must check the fence. */
  isMoving(id: string): boolean {
    return this.#holds.size > 0 && this.#holds.has(NOTICE + id)
  }

  hasHold(id: string): boolean {
    return this.#holds.size > 0 && this.#holds.has(id)
  }

  /** A hold that comes with a notice is for older releases, whose statements don't check the fence. */
  isHeld(id: string): boolean {
    return this.hasHold(id) && !this.isMoving(id)
  }

  /** Whether the hold is old enough to stop the work that was under way when it began, too. */
  stopsWorkOf(id: string): boolean {
    const hold = this.#holds.get(id)
    return hold !== undefined && !this.isMoving(id) && performance.now() - hold.heardAt >= timings.holdFinishingMs
  }

  /** Whether the tenant may have moved without this process hearing where to. */
  isSuspect(id: string): boolean {
    return this.#suspects.has(id)
  }

  setSuspect(id: string, isSuspect: boolean): void {
    if (isSuspect === this.#suspects.has(id)) return
    if (isSuspect) this.#suspects.add(id)
    else this.#suspects.delete(id)
    for (const listener of this.#listenersOf(id)) listener.holdChanged()
  }

  /** Gives the function that stops listening. */
  listen(id: string, listener: MoveListener): () => void {
    const listeners = this.#listeners.get(id) ?? new Set()
    this.#listeners.set(id, listeners.add(listener))
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(id)
    }
  }

  /** Holds the tenant for `ms` from now, in every process that the store can tell. With 0 it ends the hold. */
  async hold(id: string, ms: number): Promise<void> {
    const { holds } = this.directory().channel
    if (holds) await holds.write(id, ms)
    else this.#set(id, ms)
  }

  /** Gives notice of a move for `ms` from now, as `hold` does of a hold. No request waits for it. With 0 it ends the notice. */
  announce(id: string, ms: number): Promise<void> {
    return this.hold(NOTICE + id, ms)
  }

  /** Reads the tenant's record and its hold from the store now. Tells whether the store answered. */
  catchUp(id: string): Promise<boolean> {
    const known = this.#catchUps.get(id)
    if (known) return known
    const read = async () => {
      const { channel } = this.directory()
      await (channel.holds?.read() ?? channel.reread?.(id))
      return true
    }
    const catchUp = within(timings.holdCatchUpMs, read(), () => false)
      .catch(() => false)
      .finally(() => this.#catchUps.delete(id))
    this.#catchUps.set(id, catchUp)
    return catchUp
  }

  /** Looks the tenant up as a request would, which makes the store confirm a record that has aged. */
  async confirm(id: string): Promise<void> {
    await Promise.resolve(this.directory().byId(id)).catch(() => {})
  }

  takeHolds(holds: HoldTimes): void {
    for (const id of [...this.#holds.keys()]) if (!holds.has(id)) this.#set(id, 0)
    for (const [id, ms] of holds) this.#set(id, ms)
  }

  takeRecord(id: string, record: TenantRecord | undefined): void {
    for (const listener of this.#listenersOf(id)) listener.recordChanged?.(record)
  }

  /** For a store that is asked on lookups alone: a stream or a socket makes none. */
  ageRecords(): void {
    this.#ageing = setInterval(() => {
      for (const listeners of this.#listeners.values()) for (const listener of listeners) listener.recordAged?.()
    }, timings.placeConfirmMs).unref()
  }

  close(): void {
    this.#isClosed = true
    clearInterval(this.#ageing)
    this.takeHolds(new Map())
  }

  /** `key` is a tenant's id for a hold, and starts with `NOTICE` for a notice. */
  #set(key: string, ms: number): void {
    const hold = this.#holds.get(key)
    clearTimeout(hold?.lapse)
    if (ms > 0 && !this.#isClosed) {
      const lapse = setTimeout(() => this.#lapse(key, lapse), ms)
      // A hold keeps the process alive, since a held job may have nothing else that does.
      if (key.startsWith(NOTICE)) lapse.unref()
      this.#holds.set(key, { heardAt: hold?.heardAt ?? performance.now(), lapse })
    } else this.#holds.delete(key)
    if (this.#holds.has(key) === (hold !== undefined)) return
    for (const listener of this.#listenersOf(idOf(key))) listener.holdChanged()
  }

  /** It may be this process that stalled, and not the mover that died. So the store is asked first. */
  async #lapse(key: string, lapse: NodeJS.Timeout): Promise<void> {
    const isCurrent = await this.catchUp(idOf(key))
    if (this.#holds.get(key)?.lapse !== lapse) return
    if (!isCurrent) this.setSuspect(idOf(key), true)
    this.#set(key, 0)
  }

  #listenersOf(id: string): MoveListener[] {
    return [...(this.#listeners.get(id) ?? [])]
  }
}
