/*
 * Keeps a `db` at its tenant's place, also when the `db` outlives a move in a stream, a socket or a slow request.
 *
 * It follows a move and nothing else. A record also gets a new place from a plain update, or because a new tenant has
 * taken the id, and that tenant's data is not for this `db`. So a new place counts only if it came during a hold, or if
 * the old place itself says that it is fenced.
 *
 * `STATES` is what one `db` knows of its own place. Three more things are true of the whole tenant, in any of these states
 * but `removed`, and `MoveEvents` keeps them. While the tenant is moving, each statement checks the fence in its own round
 * trip, and waits only while that is closed. While it is held, statements wait. While it is suspect, each statement
 * first asks whether its place is an old copy.
 */

import { samePlace } from '../config/conflicts/database-parts.js'
import type { TenantRecord } from '../config/types.js'
import { TenantUnavailable, withCause } from '../errors.js'
import { timings } from '../timings.js'
import { type AskPlace, readFence } from './fence.js'
import type { MoveEvents, MoveListener } from './move-events.js'

type State = 'unchecked' | 'current' | 'doubtful' | 'superseded' | 'removed'

type Event =
  /** The place has answered the first question. */
  | 'checked'
  /** A new record gives another place, and came during a hold. */
  | 'switched'
  /** A new record gives another place, and came with no hold. */
  | 'changed'
  /** A new record gives this place. */
  | 'stayed'
  /** Asked about a record that gives another place, this place says that it is fenced, or that it is open. */
  | 'fenced'
  | 'open'
  | 'removed'

interface StateRules {
  /** Whether a statement must ask the place something before it is sent. */
  readonly asksFirst: boolean
  /** The next state. An event that is not listed changes nothing. `follow` takes the `db` to the new record's place. */
  readonly on: { readonly [Name in Event]?: State | { readonly follow: State } }
}

const WHILE_ELSEWHERE = {
  fenced: { follow: 'current' },
  switched: 'doubtful',
  changed: 'doubtful',
  stayed: 'unchecked',
  removed: 'removed',
} as const

const STATES: Record<State, StateRules> = {
  /** The record may lead to an old copy from the start, as one from a restored tenants file does. */
  unchecked: {
    asksFirst: true,
    on: { checked: 'current', switched: { follow: 'unchecked' }, changed: 'doubtful', removed: 'removed' },
  },
  /** The tenant's record gives this place. */
  current: { asksFirst: false, on: { switched: { follow: 'current' }, changed: 'doubtful', removed: 'removed' } },
  /** The record gives another place, and this place has not yet said whether that came from a move. */
  doubtful: { asksFirst: true, on: { ...WHILE_ELSEWHERE, open: 'superseded' } },
  /** The record gives another place, and no move led there. The `db` stays, unless a write meets a fence after all. */
  superseded: { asksFirst: false, on: WHILE_ELSEWHERE },
  /** A later record with this id is another tenant's. */
  removed: { asksFirst: false, on: {} },
}

const MOST_WAITING = 10_000

/** One statement's wait, over all the times that it meets the fence. */
export interface Wait {
  readonly signal?: AbortSignal
  /** Since when it has been at a fence with no hold in sight. */
  since?: number | undefined
}

export class PlaceFollower implements MoveListener {
  /** There is nothing to ask and nothing to wait for. While that is so, it is all that a statement reads here. */
  isSettled = false
  #state: State = 'unchecked'
  /** The tenant's current record, if that gives another place. */
  #elsewhere: TenantRecord | undefined
  /** In any state, a store that tells of no change may be due to be asked for the record again. */
  #isAged = false
  #askLater: NodeJS.Timeout | undefined
  /** The question that all the statements at a fence share. */
  #fenceQuestion: Promise<boolean> | undefined
  /** One for each statement that waits. Each looks again when it is woken. */
  #wakers: Set<() => void> | undefined
  #interruption: Error | undefined
  readonly #stopListening: () => void

  constructor(
    /** Where the `db` sends its statements. */
    public record: TenantRecord,
    private readonly moves: MoveEvents,
    /** Sends to the place of `record`, as it is at the time of the call. */
    private readonly ask: AskPlace,
  ) {
    this.#stopListening = moves.listen(record.id, this)
  }

  /** Whether work that is under way has to wait. */
  get mustWait(): boolean {
    return this.#state !== 'removed' && this.moves.stopsWorkOf(this.record.id)
  }

  get isMoving(): boolean {
    return this.#state !== 'removed' && this.moves.isMoving(this.record.id)
  }

  holdChanged(): void {
    this.#settle()
    this.#wake()
  }

  recordAged(): void {
    this.#isAged = true
    this.#settle()
  }

  recordChanged(record: TenantRecord | undefined): void {
    if (this.#state === 'removed') return
    this.#elsewhere = record && !samePlace(record, this.record) ? record : undefined
    if (this.#elsewhere) this.#take(this.moves.hasHold(this.record.id) ? 'switched' : 'changed')
    else this.#take(record ? 'stayed' : 'removed')
    clearTimeout(this.#askLater)
    if (this.#state === 'doubtful') {
      this.#askLater = setTimeout(() => this.findPlace().catch(() => {}), timings.askOldPlaceAfterMs).unref()
    }
    this.#wake()
  }

  /** Makes sure of `record`, and waits for no hold. A transaction gives an `ask` of its own, to need no second connection. */
  async findPlace(ask = this.ask): Promise<void> {
    if (this.#isAged) {
      await this.moves.confirm(this.record.id)
      this.#isAged = false
    }
    if (this.#state === 'unchecked') await this.#checkFirstPlace(ask)
    const { record } = this
    if (this.#isSuspect() && this.#state !== 'doubtful') await this.#refuseOldCopy(ask)
    while (this.#state === 'doubtful' && this.record === record) await this.#askOldPlace(ask)
    this.#settle()
  }

  /** Resolves when a statement may be sent to the place of `record`. */
  async ready(signal?: AbortSignal): Promise<void> {
    do {
      while (this.mustWait) await this.#sleep(signal)
      await this.findPlace()
    } while (this.mustWait || STATES[this.#state].asksFirst)
  }

  /** After the fence at `fenced` refused a statement: resolves when the tenant has moved on, or that fence is open again. */
  async outcome(fenced: TenantRecord, refusal: unknown, wait: Wait): Promise<void> {
    const wasMoving = this.isMoving
    for (;;) {
      if (this.#isHeld()) {
        wait.since = undefined
        while (this.#isHeld()) await this.#sleep(wait.signal)
        return
      }
      // Once the notice has lapsed, as after a mover was killed, a read no longer checks the fence and can go on.
      if (this.record !== fenced || (wasMoving && !this.isMoving)) return
      const isCurrent = await this.moves.catchUp(fenced.id)
      if (this.#isHeld() || this.record !== fenced) continue

      if (this.#state === 'removed') throw stillFenced(fenced.id, refusal)
      // A mover that lives renews its notice, and opens the fence again within its `holdMs`.
      if (this.isMoving) wait.since = undefined
      wait.since ??= performance.now()
      const patience = isCurrent && !this.moves.missesHolds ? timings.strayFenceMs : timings.unannouncedMoveMs
      if (performance.now() - wait.since > patience) {
        this.moves.setSuspect(fenced.id, true)
        throw stillFenced(fenced.id, refusal)
      }
      await this.#sleep(wait.signal, this.isMoving ? timings.cutOverPollMs : timings.fencePollMs)
      if (this.record !== fenced) continue
      this.#fenceQuestion ??= this.#askOldPlace(this.ask).finally(() => {
        this.#fenceQuestion = undefined
      })
      if (!(await this.#fenceQuestion)) return
    }
  }

  /** Fails every statement that waits, now and later. */
  interrupt(error: Error): void {
    this.#interruption = error
    this.#wake()
  }

  close(): void {
    clearTimeout(this.#askLater)
    this.#stopListening()
  }

  /** The only way in which the state or the record changes. */
  #take(event: Event): void {
    const next = STATES[this.#state].on[event] ?? this.#state
    if (typeof next === 'string') this.#state = next
    else {
      this.#state = next.follow
      this.record = this.#elsewhere ?? this.record
      this.#elsewhere = undefined
    }
    this.#settle()
  }

  #settle(): void {
    this.isSettled = !(
      STATES[this.#state].asksFirst ||
      this.#isAged ||
      this.isMoving ||
      this.#isHeld() ||
      this.#isSuspect()
    )
  }

  /** Each statement asks for itself until one has its answer, so that each has its own wait for a connection. */
  async #checkFirstPlace(ask: AskPlace): Promise<void> {
    const { record } = this
    const isOldCopy = (await readFence(record, ask)) === 'moved'
    this.#take('checked')
    // A newer record has its own way of being followed, and must not put the tenant's other `db`s under suspicion.
    if (isOldCopy && this.record === record && this.#state === 'current') this.moves.setSuspect(record.id, true)
  }

  /** Tells whether the place is fenced, and follows the record if it is. */
  async #askOldPlace(ask: AskPlace): Promise<boolean> {
    const { record } = this
    const elsewhere = this.#elsewhere
    const isClosed = (await readFence(record, ask)) !== 'open'
    // An answer says nothing of a record that came after the question.
    if (this.record !== record || this.#elsewhere !== elsewhere || !elsewhere) return isClosed
    this.#take(isClosed ? 'fenced' : 'open')
    this.#wake()
    return isClosed
  }

  /** Reads are not fenced. So a process that may have missed a move asks before each one whether its copy is stale. */
  async #refuseOldCopy(ask: AskPlace): Promise<void> {
    const { record } = this
    const fence = await readFence(record, ask)
    if (fence === 'closed') return
    const caughtUp = this.moves.catchUp(record.id)
    if (fence === 'open') {
      void caughtUp.then((isCurrent) => isCurrent && this.moves.setSuspect(record.id, false))
      return
    }
    await caughtUp
    if (this.record !== record || this.#state === 'doubtful' || this.mustWait) return
    throw new TenantUnavailable(
      `Tenant "${record.id}" has been moved, and this process has not yet learned where to. Try again.`,
    )
  }

  #isSuspect(): boolean {
    return this.#state !== 'removed' && this.moves.isSuspect(this.record.id)
  }

  #isHeld(): boolean {
    return this.#state !== 'removed' && this.moves.isHeld(this.record.id)
  }

  /** Resolves at the next `#wake`, or after `ms`. It starts to listen before it returns, so it misses no wake-up. */
  async #sleep(signal: AbortSignal | undefined, ms?: number): Promise<void> {
    this.#throwIfEnded(signal)
    this.#wakers ??= new Set()
    const wakers = this.#wakers
    if (wakers.size >= MOST_WAITING) {
      throw new TenantUnavailable(
        `Tenant "${this.record.id}" is being moved, and too many of its statements are waiting. Try again.`,
      )
    }
    await new Promise<void>((resolve) => {
      const wake = () => {
        wakers.delete(wake)
        signal?.removeEventListener('abort', wake)
        clearTimeout(timer)
        resolve()
      }
      const timer = ms === undefined ? undefined : setTimeout(wake, ms)
      wakers.add(wake)
      signal?.addEventListener('abort', wake)
    })
    this.#throwIfEnded(signal)
  }

  #wake(): void {
    for (const wake of [...(this.#wakers ?? [])]) wake()
  }

  #throwIfEnded(signal: AbortSignal | undefined): void {
    if (this.#interruption) throw this.#interruption
    signal?.throwIfAborted()
  }
}

function stillFenced(id: string, cause: unknown): Error {
  const message = `Tenant "${id}" is being moved, and takes no writes at the moment. Nothing was saved. Try again.`
  return withCause(new TenantUnavailable(message), cause)
}
