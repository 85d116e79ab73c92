import { TenantUnavailable, withCause } from '../../errors.js'
import { fenceCheck } from '../../moves/fence.js'
import type { PlaceFollower, Wait } from '../../moves/place-follower.js'
import { isPlainRead } from '../../moves/plain-read.js'
import type { Statement } from '../statements/statement.js'
import type { ConnectionProvider } from './connection-provider.js'
import { type CurrentPlace, fenceQuery, withCheck } from './current-place.js'

const MOST_REMEMBERED = 1000

/**
 * One transaction's way through a move. At read committed every statement has a snapshot of its own, so a transaction
 * that has made only plain reads has nothing that ties it to its place. It can roll back, wait, and begin again where the
 * tenant then is, and its function can't tell. Any other transaction ends where it began, or fails whole.
 */
export class TransactionRelocator {
  /** The commands that bring a new transaction to the savepoints that this one has. */
  readonly savepoints: string[] = []
  /** The queries so far. They are read only if a move comes. */
  #reads: string[] = []
  #isTied = false
  #wait: Wait | undefined
  #ended: AbortController | undefined
  #isEnded = false
  #heldMs = 0
  #heldSince: number | undefined

  constructor(
    private readonly place: CurrentPlace,
    private readonly follower: PlaceFollower,
    /** It runs at repeatable read or serializable. */
    private readonly keepsSnapshot: boolean,
    /** It was started inside another unit of the tenant, which the mover may be waiting for. */
    private readonly isInsideAnother: boolean,
    private readonly isReadOnly = false,
  ) {}

  /** How long it has waited for moves. */
  get heldMs(): number {
    return this.#heldMs + (this.#heldSince === undefined ? 0 : performance.now() - this.#heldSince)
  }

  isDue(provider: ConnectionProvider): boolean {
    return !this.follower.isSettled || this.follower.record !== provider.record
  }

  checked(statement: Statement, provider: ConnectionProvider): Statement {
    const checked = this.place.checked(statement, provider)
    if (!this.follower.isMoving) return checked
    return withCheck(checked, this.#checkBefore(provider, !statement.texts.every(isPlainRead)))
  }

  /** Takes a statement that the server ran. One that failed has no `result`. */
  noteStatement({ texts: [text = ''] }: Statement, result?: unknown): void {
    this.#wait = undefined
    if (this.#isTied) return
    const isQuery = Array.isArray(result) && 'command' in result && result.command === 'SELECT'
    this.#isTied = this.keepsSnapshot || !isQuery || this.#reads.push(text) > MOST_REMEMBERED
  }

  noteCommands(commands: readonly string[]): void {
    this.#isTied ||= this.savepoints.push(...commands) > MOST_REMEMBERED
  }

  /** Whether a transaction that is open at `provider` has to roll back there before its next statement. */
  async mustLeave(provider: ConnectionProvider, send: (statement: Statement) => Promise<unknown>): Promise<boolean> {
    // A snapshot is as right after a move as it was before.
    if (this.keepsSnapshot && this.#isTied) return false
    const { follower } = this
    // At a stricter level, the question would fix the snapshot. That transaction has run nothing, and can begin again.
    if (this.keepsSnapshot) return true
    if (follower.record === provider.record) await follower.findPlace((query) => send(fenceQuery(query)))
    if (follower.record !== provider.record) return true
    return follower.mustWait && !this.isInsideAnother && this.#isFree()
  }

  /** Waits until a transaction may begin, and gives the place for it. `refusal` is the fence's, if it met one at `left`. */
  async destination(left: ConnectionProvider, refusal?: unknown): Promise<ConnectionProvider> {
    const { follower } = this
    this.#ended ??= new AbortController()
    if (this.#isEnded) this.#ended.abort()
    this.#wait ??= { signal: this.#ended.signal }
    this.#heldSince = performance.now()
    try {
      if (refusal) await follower.outcome(left.record, refusal, this.#wait)
      await (this.isInsideAnother ? follower.findPlace() : follower.ready(this.#ended.signal))
    } finally {
      this.#heldMs = this.heldMs
      this.#heldSince = undefined
    }
    // Only now, so that a unit which runs again does not meet the same fence.
    if (!this.#isFree()) throw unitLeftBehind(left.record.id)
    return this.place.provider
  }

  /** Ends the wait of a transaction that has been rolled back. */
  end(): void {
    this.#isEnded = true
    this.#ended?.abort()
  }

  /** What would tie the transaction to its place first takes the writers' lock, so the fence stays open until it ends. */
  #checkBefore({ record }: ConnectionProvider, ties: boolean): string | undefined {
    if (!this.keepsSnapshot) return fenceCheck(record, ties)
    // A snapshot is as right after a move as it was before.
    return this.#isTied ? undefined : fenceCheck(record, !this.isReadOnly)
  }

  #isFree(): boolean {
    this.#isTied ||= ![...new Set(this.#reads)].every(isPlainRead)
    this.#reads = []
    return !this.#isTied
  }
}

/** Its cause has the code of a serialization failure, since it has the same cure: `retries` runs the unit again. */
function unitLeftBehind(id: string): Error {
  const cause = new Error(
    'The unit of work held a lock or a snapshot, which does not carry over to the new place. Give the unit "retries", and it runs again there.',
  )
  const message = `A move of tenant "${id}" interrupted this transaction. Nothing was saved. Try again.`
  return withCause(new TenantUnavailable(message), Object.assign(cause, { code: '40001' }))
}
