import type { Stream } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import type { Sql } from 'postgres'
import { retrying, unlessAborted } from '../async.js'
import type { TenantRecord } from '../config/types.js'
import { ProvisioningFailed, withCause } from '../errors.js'
import { quoteName, quoteText } from '../sql/quoting.js'
import { timings } from '../timings.js'
import { lockLedger, PAST_AUTOVACUUM } from './locks.js'
import { ledgerSchemaOf, TENANT_SETTING } from './markers.js'
import { placeOf } from './places.js'
import type { Select } from './select.js'
import { isLockFailure, unlessMissing } from './sqlstates.js'

/** With these, every server writes a value as the same text, and reads that text as the same value. */
export const TEXT_FORMAT = {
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
/** Compiling a query of the catalog takes seconds where running it takes milliseconds. */
const NO_JIT = 'set local jit = off'
/** The record must never lead to rows that a crash of the server could still take back. */
const DURABLE = `select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off'`

/** A stream that arrives after an abort has no reader, and its error would end the process. */
const muted = <S extends Stream>(stream: S) => stream.on('error', () => {})

/** Where a session connects: by default, to the tenant's database as the role that owns its tables. */
export interface SessionTarget {
  readonly record: TenantRecord
  readonly url?: string
  readonly signal?: AbortSignal | undefined
}

/**
 * The connections of one operation. They have no isolation applied, count against the cap, and are never handed to a
 * tenant. A session that ends well leaves its connection to the operation's next one for that URL.
 */
export interface AdminSessions {
  open<T>(target: SessionTarget, fn: (session: AdminSession) => Promise<T>): Promise<T>
  /** Closes this process's idle connections to a database, before it is dropped. */
  disconnect(url: string): Promise<void>
}

/**
 * An operation's connection to a tenant's place. Every setting ends with its transaction, so a pooler may stand in
 * between. When `signal` aborts, the running statement is cancelled and its caller does not wait for the server.
 */
export class AdminSession {
  /** Set it if the connection must be closed after this session, as one that ran a user's migration must. */
  isSpent = false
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

  /** Reads rows with values of any type. The setting ends with the two statements, or with the transaction. */
  readonly select: Select = async (text) => {
    const asJson = `select row_to_json(found)::text as json from (${text}) as found`
    const results = await this.query<{ json: string }[]>(`${NO_JIT}; ${asJson}`)
    return (results.at(-1) ?? []).map(({ json }) => JSON.parse(json))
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
    await this.run([
      `begin isolation level ${mode}`,
      ...this.#settings(),
      NO_JIT,
      ...first,
      NO_TRANSACTION_LIMIT,
      DURABLE,
    ])
  }

  async transaction<T>(fn: () => Promise<T>, mode?: string, first?: string[]): Promise<T> {
    try {
      await this.begin(mode, first)
      const result = await fn()
      await this.query('commit')
      return result
    } catch (error) {
      // A rollback would wait for the rest of a COPY, or for a server that hangs. Closing rolls back too.
      this.isSpent ||= this.#isCopying || this.signal?.aborted === true
      await (this.#isCopying || this.signal?.aborted ? this.sql.end({ timeout: 0 }) : this.rollBack())
      throw error
    } finally {
      this.#isInTransaction = false
    }
  }

  /** It never rejects. A connection that can't roll back is closed, which rolls back too. */
  async rollBack(): Promise<void> {
    await this.sql.unsafe('rollback').catch(() => {
      this.isSpent = true
    })
  }

  /** Keeps migrations and loads of this place out until the transaction ends. It also lets the transaction through a fence. */
  lockLedger(): Promise<void> {
    return this.wait(lockLedger(this.sql, ledgerSchemaOf(this.record)))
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

  #retrying<T>(attempt: (limit: string) => Promise<T>, attempts = 60): Promise<T> {
    const again = (error: unknown, failures: number) => {
      if (!isLockFailure(error) || failures < attempts) return isLockFailure(error)
      const message = `A long transaction or a migration kept a table of ${placeOf(this.record)} locked. Try again when it has ended.`
      throw withCause(new ProvisioningFailed(message), error)
    }
    const limit = `set local lock_timeout = ${timings.briefLockMs}`
    let count = 0
    const next = () => attempt(count++ > 0 ? `${PAST_AUTOVACUUM}; ${limit}` : limit)
    return retrying(next, { backOff: timings.briefLockBackOff, again, signal: this.signal })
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

/** A session at a place whose database may not exist. */
export const atPlace = <T>(sessions: AdminSessions, record: TenantRecord, fn: (session: AdminSession) => Promise<T>) =>
  unlessMissing(sessions.open({ record }, fn))
