import type { TenantRecord } from '../../config/types.js'
import { TenantUnavailable, withCause } from '../../errors.js'
import { fenceCheck, isFenced } from '../../moves/fence.js'
import type { MoveEvents } from '../../moves/move-events.js'
import { PlaceFollower, type Wait } from '../../moves/place-follower.js'
import { isPlainRead } from '../../moves/plain-read.js'
import { type Tenant, toTenant } from '../../stores/tenant.js'
import { readSql } from '../statements/guards/reading.js'
import { type Statement, toStatement } from '../statements/statement.js'
import { Activity } from './activity.js'
import { ConnectionProvider, type ProviderContext } from './connection-provider.js'

export interface PlaceContext extends ProviderContext {
  /** Without it, no move is followed. */
  readonly moves?: MoveEvents | undefined
}

/** The connection provider that a drizzle context uses now, and the way of a statement that is in no unit of work. */
export class CurrentPlace {
  /** The statements and units that `close` waits for, at whichever place they are. */
  readonly activity = new Activity()
  /** A move carries the main database alone, so a named one has none. */
  readonly follower: PlaceFollower | undefined
  /** Those of earlier places too, where a transaction may still be open. */
  #providers: readonly ConnectionProvider[] = []
  #provider: ConnectionProvider | undefined
  #interruption: Error | undefined

  constructor(
    private readonly first: TenantRecord,
    private readonly tenant: Tenant,
    private readonly url: string,
    private readonly context: PlaceContext,
    /** Runs a script, which needs a unit of work. */
    private readonly sendInUnit: (statement: Statement) => Promise<unknown>,
  ) {
    const { moves } = context
    if (moves && url === first.connectionString) {
      this.follower = new PlaceFollower(first, moves, (query) => this.provider.send(fenceQuery(query)))
    }
  }

  get record(): TenantRecord {
    return this.follower?.record ?? this.first
  }

  get provider(): ConnectionProvider {
    const { record } = this
    if (this.#provider?.record === record) return this.#provider
    const [tenant, url] = record === this.first ? [this.tenant, this.url] : [toTenant(record), record.connectionString]
    this.#provider = new ConnectionProvider(record, tenant, url, this.context, this.activity)
    this.#providers = [...this.#providers, this.#provider]
    if (this.#interruption) this.#provider.interrupt(this.#interruption)
    return this.#provider
  }

  /** A move may change the isolation, and with it what a statement may do. So after one, the guards look again. */
  checked(statement: Statement, provider: ConnectionProvider): Statement {
    if (this.record === this.first) return statement
    const { texts, params, arrays, prepare } = statement
    return {
      ...statement,
      ...toStatement(texts.join('\n;'), params, arrays, prepare, provider.record, this.context.guards),
    }
  }

  send(statement: Statement): Promise<unknown> {
    const { follower } = this
    if (!follower) return this.provider.send(statement)
    if (follower.isSettled && follower.record === this.first) return this.provider.send(statement, this.#onFenced)
    return this.#sendThroughMove(follower, statement)
  }

  /** Fails what waits, now and later, and cancels what runs. */
  interrupt(error: Error): void {
    this.#interruption = error
    this.follower?.interrupt(error)
    for (const provider of this.#providers) provider.interrupt(error)
  }

  async close(): Promise<void> {
    await this.activity.idle()
    this.follower?.close()
    await Promise.all(this.#providers.map((provider) => provider.close()))
  }

  readonly #onFenced = (statement: Statement, error: unknown): Promise<unknown> =>
    this.follower ? this.#sendThroughMove(this.follower, statement, { at: this.first, error }) : Promise.reject(error)

  async #sendThroughMove(
    follower: PlaceFollower,
    given: Statement,
    firstRefusal?: { at: TenantRecord; error: unknown },
  ) {
    if (firstRefusal && mayHaveCommitted(given)) throw procedureCutOff(this.first.id, firstRefusal.error)
    const wait: Wait = {}
    this.activity.start()
    try {
      for (let refusal = firstRefusal; ; ) {
        if (refusal) await follower.outcome(refusal.at, refusal.error, wait)
        if (!follower.isSettled) await follower.ready()
        const { provider } = this
        const statement = this.checked(given, provider)
        if (statement.kind === 'script') return await this.sendInUnit(statement)
        let isSent = true
        try {
          if (!follower.isMoving) return await provider.send(statement)
          const before = fenceCheck(provider.record, !statement.texts.every(isPlainRead))
          if (statement.kind !== 'standalone') return await provider.send(withCheck(statement, before))
          // It shares no transaction with the check, so it can't share its round trip.
          isSent = false
          await provider.send(fenceQuery(before))
          isSent = true
          return await provider.send(statement)
        } catch (error) {
          if (!isFenced(error)) throw error
          if (isSent && mayHaveCommitted(statement)) throw procedureCutOff(this.first.id, error)
          refusal = { at: provider.record, error }
        }
      }
    } finally {
      this.activity.end()
    }
  }
}

export const withCheck = (statement: Statement, before: string | undefined) =>
  before === undefined ? statement : { ...statement, before }

/** Outside a transaction, a procedure can commit halfway. To send it again could double that half. */
function mayHaveCommitted({ kind, texts: [text = ''] }: Statement): boolean {
  return kind === 'standalone' && readSql(text).form === 'procedure'
}

/** A follower's question, which is our own text and so needs no guard. */
export function fenceQuery(text: string): Statement {
  return { texts: [text], params: [], arrays: true, prepare: false, kind: 'single' }
}

function procedureCutOff(id: string, cause: unknown): Error {
  const message = `A move of tenant "${id}" interrupted a CALL or a DO. Only what that had already committed was saved.`
  return withCause(new TenantUnavailable(message), cause)
}
