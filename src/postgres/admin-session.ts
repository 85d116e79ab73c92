import type { Stream } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Sql } from 'postgres'
import { unlessAborted } from '../async.js'
import type { TenantRecord } from '../config/types.js'
import type { Databases } from '../database/types.js'
import { ProvisioningFailed, withCause } from '../errors.js'
import { asOwner } from '../operations/places/connection.js'
import { placeOf } from '../operations/places/migration-target.js'
import { quoteName, quoteText } from '../sql/quoting.js'
import { timings } from '../timings.js'
import { TENANT_SETTING } from './markers.js'
import { hasCode, isMissingDatabase } from './sqlstates.js'

/** With these, every server writes a value as the same text, and reads that text as the same value. */
const TEXT_FORMAT = {
  client_encoding: 'UTF8',
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  // The one name for UTC that a server knows without its time zone files.
  TimeZone: 'GMT',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  xmloption: 'content',
  array_nulls: 'on',
  standard_conforming_strings: 'on',
  quote_all_identifiers: 'off',
}

/** Limits that a role or a server sets for requests would cut a long copy off. */
const NO_LIMITS = { statement_timeout: '0', lock_timeout: '0', idle_in_transaction_session_timeout: '0' }
const NO_TRANSACTION_LIMIT = `select set_config('transaction_timeout', '0', true)
  where current_setting('transaction_timeout', true) is not null`
/** The record must never lead to rows that a crash of the server could still take back. */
const DURABLE = `select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off'`

const LOCK_FAILURES = ['55P03', '40P01']

/** A stream that arrives after an abort has no reader, and its error would end the process. */
const muted = <S extends Stream>(stream: S) => stream.on('error', () => {})

export const isLockFailure = (error: unknown) => hasCode(error, ...LOCK_FAILURES)

/**
 * The owner's connection to a tenant's place. Every setting ends with its transaction, so a pooler may stand in
 * between. When `signal` aborts, the running statement is cancelled and its caller does not wait for the server.
 */
export class AdminSession {
  #isCopying = false
  #isInTransaction = false

  constructor(
    readonly sql: Sql,
    readonly record: TenantRecord,
    readonly signal: AbortSignal | undefined,
  ) {}

  async query<Row extends object = object>(text: string): Promise<Row[]> {
    this.signal?.throwIfAborted()
    const query = this.sql.unsafe<Row[]>(text)
    return [...(await this.wait(query, () => query.cancel()))]
  }

  /** Runs statements in one round trip. */
  async run(statements: readonly string[]): Promise<void> {
    if (statements.length > 0) await this.query(statements.join(';\n'))
  }

  /** Runs writes as one statement, so that foreign keys are checked when all are done, whatever their order or cycles. */
  async together(writes: readonly string[]): Promise<void> {
    const parts = writes.map((write, index) => `write_${index} as (${write})`)
    if (parts.length > 0) await this.query(`with ${parts.join()} select`)
  }

  /** `first` is run before anything that would fix the snapshot of a repeatable read. */
  async begin(mode = 'read committed, read write', first: string[] = []): Promise<void> {
    this.#isInTransaction = true
    await this.run([`begin isolation level ${mode}`, ...this.#settings(), ...first, NO_TRANSACTION_LIMIT, DURABLE])
  }

  async transaction<T>(fn: () => Promise<T>, mode?: string, first?: string[]): Promise<T> {
    try {
      await this.begin(mode, first)
      const result = await fn()
      await this.query('commit')
      return result
    } catch (error) {
      // A rollback would wait for the rest of a COPY, or for a server that hangs. Closing rolls back too.
      if (this.#isCopying || this.signal?.aborted) await this.sql.end({ timeout: 0 })
      else await this.sql.unsafe('rollback').catch(() => {})
      throw error
    } finally {
      this.#isInTransaction = false
    }
  }

  /** Runs `fn` in a savepoint that is always rolled back, which also frees the locks that `fn` took. */
  async undone<T>(fn: () => Promise<T>): Promise<T> {
    await this.query('savepoint undone')
    try {
      return await fn()
    } finally {
      await this.run(['rollback to undone', 'release undone'])
    }
  }

  /** A read whose failure does not abort the transaction, if there is one. */
  queryAside<Row extends object>(text: string): Promise<Row[]> {
    return this.#isInTransaction ? this.undone(() => this.query<Row>(text)) : this.query<Row>(text)
  }

  /** Runs `fn` in a transaction of its own that needs a lock on something which other tenants use. */
  briefly<T>(fn: () => Promise<T>, attempts?: number): Promise<T> {
    return this.#retrying((limit) => this.transaction(fn, undefined, [limit]), attempts)
  }

  /** As `briefly`, within a long transaction. What `fn` does is rolled back, since that alone frees its lock. */
  brieflyUndone<T>(fn: () => Promise<T>, attempts?: number): Promise<T> {
    return this.#retrying((limit) => this.undone(() => this.query(limit).then(fn)), attempts)
  }

  /** The bytes of a `COPY … TO STDOUT`. */
  async *copyOut(statement: string): AsyncGenerator<Buffer> {
    this.signal?.throwIfAborted()
    this.#isCopying = true
    const stream = await this.wait(this.sql.unsafe(statement).readable().then(muted))
    const abort = () => stream.destroy(this.signal?.reason)
    this.signal?.addEventListener('abort', abort)
    try {
      // The driver gives a chunk for each row. Iterating joins those that have arrived.
      yield* stream
    } finally {
      this.signal?.removeEventListener('abort', abort)
    }
    this.#isCopying = false
  }

  async copyIn(statement: string, bytes: AsyncIterable<Buffer>): Promise<void> {
    this.signal?.throwIfAborted()
    this.#isCopying = true
    const stream = await this.wait(this.sql.unsafe(statement).writable().then(muted))
    await this.wait(pipeline(bytes, stream), async () => stream.destroy())
    this.#isCopying = false
  }

  async #retrying<T>(attempt: (limit: string) => Promise<T>, attempts = 60): Promise<T> {
    for (let count = 1; ; count++) {
      try {
        return await attempt(`set local lock_timeout = ${timings.briefLockMs}`)
      } catch (error) {
        if (!isLockFailure(error)) throw error
        if (count >= attempts) {
          const message = `A long transaction or a migration kept a table of ${placeOf(this.record)} locked. Try again when it has ended.`
          throw withCause(new ProvisioningFailed(message), error)
        }
        await this.wait(sleep(timings.briefLockMs * (1 + Math.random())))
      }
    }
  }

  /** Waits for `work`, unless the signal aborts first. */
  wait<T>(work: PromiseLike<T>, cancel?: () => Promise<unknown>): Promise<T> {
    return unlessAborted(work, this.signal, cancel)
  }

  #settings(): string[] {
    const { schemaName, sharedSchemas, tenantValue } = this.record
    const values = { ...TEXT_FORMAT, ...NO_LIMITS, row_security: 'on', [TENANT_SETTING]: tenantValue }
    const settings = Object.entries(values).map(([name, value]) => `set local ${name} = ${quoteText(value)}`)
    if (schemaName === undefined) return settings
    return [...settings, `set local search_path = ${[schemaName, ...sharedSchemas].map(quoteName).join()}, pg_temp`]
  }
}

export function withSession<T>(
  databases: Databases,
  record: TenantRecord,
  signal: AbortSignal | undefined,
  fn: (session: AdminSession) => Promise<T>,
): Promise<T> {
  signal?.throwIfAborted()
  return asOwner(databases, record, (sql) => fn(new AdminSession(sql, record, signal)))
}

/** As `withSession`, for a place whose database may not exist. */
export async function atPlace<T>(
  databases: Databases,
  record: TenantRecord,
  fn: (session: AdminSession) => Promise<T>,
) {
  try {
    return await withSession(databases, record, undefined, fn)
  } catch (error) {
    if (isMissingDatabase(error)) return undefined
    throw error
  }
}
