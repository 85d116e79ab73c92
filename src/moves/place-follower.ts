/*
 * Keeps a `db` at its tenant's place, also when the `db` outlives a move in a stream, a socket or a slow request.
 *
 * It follows a move and nothing else. A record also gets a new place from a plain update, or because a new tenant has
 * taken the id, and that tenant's data is not for this `db`. So a new place counts only if it came during a hold, or if
 * the old place itself says that it is fenced.
 *
 * A record may also lead to an old copy from the start, as one from a restored tenants file does. So the place is asked
 * once before the first statement. From then on, while there is no news, `isSettled` is true, and it is all that a
 * statement reads here.
 */

import { samePlace } from '../config/claims/needs.js'
import type { TenantRecord } from '../config/types.js'
import { timings } from '../timings.js'
import { type AskPlace, readFence } from './fence.js'
import type { MoveEvents, MoveListener } from './move-events.js'
import { movedAway, stillFenced } from './move-failures.js'
import { Pauses } from './pauses.js'

/** One statement's wait, over all the times that it meets the fence. */
export interface Wait {
  readonly signal?: AbortSignal
  /** Since when it has been at a fence with no hold in sight. */
  since?: number | undefined
}

export class PlaceFollower implements MoveListener {
  isSettled = true
  /** Where the `db` sends its statements. */
  record: TenantRecord
  readonly #news: MoveEvents
  readonly #ask: AskPlace
  readonly #stopListening: () => void
  #pauses: Pauses | undefined
  /** The tenant's current record, if that gives another place. */
  #elsewhere: TenantRecord | undefined
  /** The old place has not yet said whether `#elsewhere` came from a move. */
  #isInDoubt = false
  #isAged = false
  #isRemoved = false
  #askLater: NodeJS.Timeout | undefined
  #look: Promise<boolean> | undefined
  #isNew = true

  /** `ask` sends to the place of `record`, as it is at the time of the call. */
  constructor(record: TenantRecord, news: MoveEvents, ask: AskPlace) {
    this.record = record
    this.#news = news
    this.#ask = ask
    this.#stopListening = news.listen(record.id, this)
    this.#review()
  }

  /** Whether work that is under way has to wait. */
  get mustWait(): boolean {
    return !this.#isRemoved && this.#news.stopsWorkOf(this.record.id)
  }

  holdChanged(): void {
    this.#review()
  }

  recordAged(): void {
    this.#isAged = true
    this.isSettled = false
  }

  recordChanged(record: TenantRecord | undefined): void {
    if (this.#isRemoved) return
    const isAnnounced = this.#isHeld() && this.#elsewhere === undefined
    this.#isRemoved = record === undefined
    this.#elsewhere = record && !samePlace(record, this.record) ? record : undefined
    this.#isInDoubt = this.#elsewhere !== undefined
    clearTimeout(this.#askLater)
    if (isAnnounced) this.#follow()
    else if (this.#isInDoubt) {
      this.#askLater = setTimeout(() => this.findPlace().catch(() => {}), timings.askOldPlaceAfterMs).unref()
    }
    this.#review()
  }

  /** Makes sure of `record`, and waits for no hold. A transaction gives an `ask` of its own, to need no second connection. */
  async findPlace(ask = this.#ask): Promise<void> {
    if (this.#isAged) {
      await this.#news.confirm(this.record.id)
      this.#isAged = false
    }
    if (this.#isNew) await this.#lookAtFirstPlace(ask)
    const { record } = this
    if (this.#isSuspect() && !this.#isInDoubt) await this.#refuseOldCopy(ask)
    while (this.#isInDoubt && this.record === record) await this.#askOldPlace(ask)
    this.#review(false)
  }

  /** Resolves when a statement may be sent to the place of `record`. */
  async ready(signal?: AbortSignal): Promise<void> {
    do {
      while (this.mustWait) await this.#pause(signal)
      await this.findPlace()
    } while (this.mustWait || this.#isInDoubt)
  }

  /** After the fence at `fenced` refused a write: resolves when the tenant has moved on, or that fence is open again. */
  async outcome(fenced: TenantRecord, refusal: unknown, wait: Wait): Promise<void> {
    for (;;) {
      if (this.#isHeld()) {
        wait.since = undefined
        while (this.#isHeld()) await this.#pause(wait.signal)
        return
      }
      if (this.record !== fenced) return
      const isCurrent = await this.#news.catchUp(fenced.id)
      if (this.#isHeld() || this.record !== fenced) continue

      wait.since ??= performance.now()
      const patience = isCurrent && !this.#news.missesHolds ? timings.strayFenceMs : timings.unannouncedMoveMs
      if (this.#isRemoved || performance.now() - wait.since > patience) {
        if (!this.#isRemoved) this.#news.setSuspect(fenced.id, true)
        throw stillFenced(fenced.id, refusal)
      }
      await this.#pause(wait.signal, timings.fencePollMs)
      if (this.record !== fenced) continue
      this.#look ??= this.#askOldPlace(this.#ask).finally(() => {
        this.#look = undefined
      })
      if (!(await this.#look)) return
    }
  }

  interrupt(error: Error): void {
    this.#pauses ??= new Pauses(this.record.id)
    this.#pauses.interrupt(error)
  }

  close(): void {
    clearTimeout(this.#askLater)
    this.#stopListening()
  }

  /** Each statement asks for itself until one has its answer, so that each has its own wait for a connection. */
  async #lookAtFirstPlace(ask: AskPlace): Promise<void> {
    const { record } = this
    const isOldCopy = (await readFence(record, ask)) === 'moved'
    this.#isNew = false
    // A newer record has its own way of being followed, and must not put the tenant's other `db`s under suspicion.
    if (isOldCopy && this.record === record && !this.#elsewhere && !this.#isRemoved)
      this.#news.setSuspect(record.id, true)
  }

  /** Tells whether the place is fenced, and follows the record if it is. */
  async #askOldPlace(ask: AskPlace): Promise<boolean> {
    const { record } = this
    const elsewhere = this.#elsewhere
    const isClosed = (await readFence(record, ask)) !== 'open'
    // An answer says nothing of a record that came after the question.
    if (this.record !== record || this.#elsewhere !== elsewhere || !elsewhere) return isClosed
    this.#isInDoubt = false
    if (isClosed) this.#follow()
    this.#review()
    return isClosed
  }

  /** Reads are not fenced. So a process that may have missed a move asks before each one whether its copy is stale. */
  async #refuseOldCopy(ask: AskPlace): Promise<void> {
    const { record } = this
    const state = await readFence(record, ask)
    if (state === 'closed') return
    const caughtUp = this.#news.catchUp(record.id)
    if (state === 'open') {
      void caughtUp.then((isCurrent) => isCurrent && this.#news.setSuspect(record.id, false))
      return
    }
    await caughtUp
    if (this.record === record && !this.#isInDoubt && !this.mustWait) throw movedAway(record.id)
  }

  #isSuspect(): boolean {
    return !this.#isRemoved && this.#news.isSuspect(this.record.id)
  }

  #follow(): void {
    this.record = this.#elsewhere ?? this.record
    this.#elsewhere = undefined
    this.#isInDoubt = false
  }

  #isHeld(): boolean {
    return !this.#isRemoved && this.#news.isHeld(this.record.id)
  }

  #pause(signal: AbortSignal | undefined, ms?: number): Promise<void> {
    this.#pauses ??= new Pauses(this.record.id)
    return this.#pauses.pause(signal, ms)
  }

  #review(isNews = true): void {
    this.isSettled = !(this.#isNew || this.#isInDoubt || this.#isAged || this.#isHeld() || this.#isSuspect())
    if (isNews) this.#pauses?.wake()
  }
}
