import { randomUUID } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { UNKNOWN_TYPE } from './parameters.js'

interface Preparation {
  /** The statement with a comment of its own, because the driver and poolers share prepared statements by their text. */
  readonly text: string
  /** The parameter types that the server chose. Unknown until the statement has succeeded. */
  readonly types: readonly number[] | undefined
}

interface ServerError {
  code?: string
  routine?: string
  position?: string
  where?: string
}

const MOST_STATEMENTS = 500
const UUID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/

const isInteger = (bits: number) => (value: unknown) =>
  (Number.isSafeInteger(value) || typeof value === 'bigint') && Math.abs(Number(value)) < 2 ** (bits - 1)
const isText = (value: unknown) => typeof value !== 'object'

/** By type, the values that it holds exactly as they were written, so that a cast to a newer type loses nothing. */
const HOLDS_EXACTLY: Readonly<Record<number, (value: unknown) => boolean>> = {
  16: (value) => typeof value === 'boolean',
  20: isInteger(64),
  21: isInteger(16),
  23: isInteger(32),
  25: isText,
  1043: isText,
  2950: (value) => typeof value === 'string' && UUID.test(value),
}

/**
 * The statements that one tenant's application has prepared. The server fixes a prepared statement's parameter types for
 * good, and casts from them if a column changes: a `timestamp` parameter drops its offset on the way to what is now a
 * `timestamptz` column. So a run uses the prepared statement only if its values are safe from that, and is otherwise
 * sent unnamed. No two tenants share a statement, which would share its plan and its schema's types.
 */
export class PreparedStatements {
  readonly #known = new LRUCache<string, Preparation>({ max: MOST_STATEMENTS })
  #areKept = true

  /** The text under which to prepare this run of a statement, or nothing if it must go unnamed. */
  textFor(text: string, params: readonly unknown[]): string | undefined {
    if (!this.#areKept) return undefined
    const known = this.#known.get(text)
    // No connection has seen the new text, so the first run gets the current types.
    if (!known) return this.#renew(text, undefined).text
    const isSafe = known.types?.every((type, index) => params[index] === null || HOLDS_EXACTLY[type]?.(params[index]))
    return isSafe ? known.text : undefined
  }

  /** Takes the parameter types that the driver reports with a result. They are `unknown` if it did not ask for them. */
  learn(text: string, types: readonly number[]): void {
    const known = this.#known.peek(text)
    if (!known || types.includes(UNKNOWN_TYPE)) return
    if (!known.types) this.#known.set(text, { text: known.text, types })
    else if (types.some((type, index) => type !== known.types?.[index])) this.#renew(text, types)
  }

  /** Whether the server turned down the prepared statement before running any of it. If so, it is not used again. */
  discardIfStale(text: string, error: unknown): boolean {
    const { code, routine, position, where }: ServerError = error instanceof Error ? (error as ServerError) : {}
    // An error from a trigger or a function has a context, whatever its code.
    if (where !== undefined) return false
    if (routine === 'FetchPreparedStatement' || routine === 'StorePreparedStatement') {
      // A pooler is handing out other server connections, and each new try would leave a statement behind on one.
      this.#areKept = false
      return true
    }
    // Only parsing gives an error a position in the text.
    const isStale = routine === 'RevalidateCachedQuery' || (position !== undefined && code?.startsWith('42') === true)
    if (isStale) this.#renew(text, undefined)
    return isStale
  }

  #renew(text: string, types: Preparation['types']): Preparation {
    const preparation = { text: `${text}\n-- ${randomUUID()}`, types }
    this.#known.set(text, preparation)
    return preparation
  }
}
