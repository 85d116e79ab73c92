import { randomUUID } from 'node:crypto'
import { boundedCache } from '../bounded-cache.js'
import { UNKNOWN_TYPE } from './parameters.js'

interface Preparation {
  /** The statement with a comment of its own, because the driver and poolers share prepared statements by their text. */
  readonly text: string
  /** The parameter types that the server chose. Unknown until the statement has succeeded. */
  readonly types?: readonly number[]
  readonly checks?: readonly SafetyCheck[]
}

interface ServerError {
  code?: string
  routine?: string
  position?: string
  where?: string
}

const MOST_STATEMENTS = 500

/**
 * The statements that one tenant's application has prepared. The server fixes a prepared statement's parameter types for
 * good, and casts from them if a column changes: a `timestamp` parameter drops its offset on the way to what is now a
 * `timestamptz` column. So a run uses the prepared statement only if its values are safe from that, and is otherwise
 * sent unnamed. No two tenants share a statement, which would share its plan and its schema's types.
 */
export class PreparedStatements {
  readonly #known = boundedCache<Preparation>(MOST_STATEMENTS)
  #areKept = true

  /** The text under which to prepare this run of a statement, or nothing if it must go unnamed. */
  textFor(text: string, params: readonly unknown[]): string | undefined {
    if (!this.#areKept) return undefined
    const known = this.#known.get(text)
    // No connection has seen the new text, so the first run gets the current types.
    if (!known) return this.#renew(text).text
    const isSafe = known.checks?.every((check, index) => params[index] === null || check(params[index]))
    return isSafe ? known.text : undefined
  }

  /** Takes the parameter types that the driver reports with a result. They are `unknown` if it did not ask for them. */
  learn(text: string, description: Description): void {
    const { types } = description
    const known = this.#known.peek(text)
    if (!known || types.includes(UNKNOWN_TYPE)) return
    if (known.types?.every((type, index) => type === types[index])) return
    const current = known.types ? this.#renew(text) : known
    this.#known.set(text, { text: current.text, types, checks: safetyChecksOf(text, description) })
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
    if (isStale) this.#renew(text)
    return isStale
  }

  #renew(text: string): Preparation {
    const preparation = { text: `${text}\n-- ${randomUUID()}` }
    this.#known.set(text, preparation)
    return preparation
  }
}

/** Whether a value means the same through a prepared statement's parameter, whatever type its column has by now. */
type SafetyCheck = (value: unknown) => boolean

/** What the driver reports of a statement that has run. */
interface Description {
  readonly types: readonly number[]
  readonly columns: readonly { readonly name: string; readonly table: number }[]
}

const TEXT_TYPES = [25, 1043]
const UUID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/

const never: SafetyCheck = () => false
const isScalar: SafetyCheck = (value) => typeof value !== 'object'
const isInteger = (bits: number) => (value: unknown) =>
  (Number.isSafeInteger(value) || typeof value === 'bigint') && Math.abs(Number(value)) < 2 ** (bits - 1)

/** By type, the values that it holds exactly as they were written, so that a cast to a newer type loses nothing. */
const HOLDS_EXACTLY: Readonly<Record<number, SafetyCheck>> = {
  16: (value) => typeof value === 'boolean',
  20: isInteger(64),
  21: isInteger(16),
  23: isInteger(32),
  2950: (value) => typeof value === 'string' && UUID.test(value),
}

/** One check for each parameter of a statement that drizzle built. */
function safetyChecksOf(text: string, { types, columns }: Description): SafetyCheck[] {
  const onlyStores = text.startsWith('insert ') && !/\b(?:where|select|case)\b/i.test(text)
  const readsOneTable = !/\b(?:join|using)\b|\bfrom\b.*\bfrom\b|^update .*\bfrom\b/is.test(text)

  // A text parameter would go on comparing as text with what is now a citext or char(n) column. If the statement also
  // returns that column, the server notices the change.
  const meetsReturnedColumn = (index: number) => {
    const name = new RegExp(`"([^"]+)" \\S+ \\$${index + 1}\\b`).exec(text)?.[1]
    return readsOneTable && columns.some((column) => column.name === name && column.table !== 0)
  }
  return types.map((type, index) => {
    if (!TEXT_TYPES.includes(type)) return HOLDS_EXACTLY[type] ?? never
    return onlyStores || meetsReturnedColumn(index) ? isScalar : never
  })
}
