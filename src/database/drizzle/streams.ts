/*
 * The cursors and COPY streams of `db.$client`. Each holds a connection while the application reads or writes at its own
 * pace, so each gives up on an application that has stalled.
 */

import { AsyncResource } from 'node:async_hooks'
import { Readable, Writable } from 'node:stream'
import { finished } from 'node:stream/promises'
import postgres from 'postgres'
import { StatementRefused, TenantUnavailable, withCause } from '../../errors.js'
import { LONGEST_TIMER_MS, timings } from '../../timings.js'
import { rolledBack } from '../failures.js'
import { readSql } from '../statements/guards/reading.js'
import { FOR_A_STREAM, type RowArrays } from '../statements/statement.js'
import type { QueryExecutor } from '../unit-of-work/query-executor.js'
import type { TransactionFrame } from '../unit-of-work/transaction-frame.js'

export interface StreamedQuery {
  readonly executor: QueryExecutor
  readonly bound: TransactionFrame | undefined
  readonly text: string
  readonly params: unknown[]
  readonly arrays: RowArrays
}

const ignore = () => {}
const CAN_BE_DECLARED = /^(?:\(|(?:select|with|values|table)\b)/i

let cursors = 0

function stalled(what: string): Error {
  return rolledBack(
    `${what} held its connection for ${timings.streamStallMs} ms with nothing to do. Use a stream without long pauses, and in a unit of work, finish it before the unit ends`,
  )
}

/**
 * The rows of a query, `size` at a time. It is a cursor of SQL's and not the driver's, so that each fetch is a statement
 * like any other, and the unit can send others in between.
 */
export function openCursor(query: StreamedQuery, size: number): AsyncIterable<unknown[]> {
  const { executor, bound, text, params, arrays } = query
  if (!Number.isSafeInteger(size) || size < 1) throw new TypeError('cursor() takes a whole number of rows, from 1 up.')
  const [statement = '', ...others] = readSql(text).texts
  if (others.length > 0 || !CAN_BE_DECLARED.test(statement)) {
    throw new StatementRefused('cursor() takes one query that only reads. Await any other statement as it is.')
  }
  // Whoever pulls the rows may do so from the async context of a socket.
  const join = AsyncResource.bind(() => joinUnit(executor, bound))

  async function* batches() {
    const { send, leave } = await join()
    const name = `tenantry_cursor_${++cursors}`
    let failure: { error: unknown } | undefined
    let timer: NodeJS.Timeout | undefined
    const giveUp = () => {
      failure = { error: stalled('a cursor') }
      leave(Promise.reject(failure.error)).catch(ignore)
    }
    try {
      await send(`declare ${name} no scroll cursor for ${statement}`, params, false)
      for (let count = size; count === size; ) {
        const rows = (await send(`fetch ${Math.min(size, 2 ** 31 - 1)} from ${name}`, [], arrays)) as unknown[]
        count = rows.length
        timer = setTimeout(giveUp, timings.streamStallMs).unref()
        if (count > 0) yield rows
        clearTimeout(timer)
        if (failure) throw failure.error
      }
    } catch (error) {
      failure = { error }
      throw error
    } finally {
      clearTimeout(timer)
      await leave(failure ? Promise.reject(failure.error) : send(`close ${name}`, [], false))
    }
  }
  return batches()
}

/** Keeps the current unit open, or else a new one, until `leave` is given its outcome. The caller stays outside it. */
function joinUnit(executor: QueryExecutor, bound: TransactionFrame | undefined) {
  type Send = (text: string, params: unknown[], arrays: RowArrays) => Promise<unknown>
  return new Promise<{ send: Send; leave(outcome: Promise<unknown>): Promise<unknown> }>((resolve, reject) => {
    const stay = (frame: TransactionFrame) =>
      new Promise((end) => {
        const send: Send = (text, params, arrays) => executor.send(text, params, arrays, frame)
        const leave = (outcome: Promise<unknown>) => {
          outcome.catch(ignore)
          end(outcome)
          return unit
        }
        resolve({ send: AsyncResource.bind(send), leave })
      })
    const unit: Promise<unknown> = executor.run(stay, { timeoutMs: LONGEST_TIMER_MS }, bound)
    unit.catch(reject)
  })
}

/** The output of `COPY … TO STDOUT`. It ends once the statement has, and its own transaction too if it has one. */
export async function openReadable(query: StreamedQuery): Promise<Readable> {
  const { stream: source, outcome, activity } = await startCopy<Readable>(query, 'readable')
  // One chunk for each time that the reader asks, which joins the many rows that the driver gives one by one.
  const pass = () => {
    const chunk: unknown = activity.isServersTurn ? source.read() : null
    if (chunk === null) return
    activity.giveTurn('application')
    output.push(chunk)
  }
  const output = new Readable({
    read() {
      activity.giveTurn('server')
      pass()
    },
    destroy: stopping(source, outcome),
  })
  source.on('readable', pass)
  outcome.then(
    () => output.push(null),
    (error) => output.destroy(error),
  )
  return output.on('error', ignore)
}

/** The input of `COPY … FROM STDIN`. It finishes once the rows are stored, or are part of the current unit. */
export async function openWritable(query: StreamedQuery): Promise<Writable> {
  const { stream: sink, outcome, activity } = await startCopy<Writable>(query, 'writable')
  const input = new Writable({
    writev(chunks, done) {
      activity.giveTurn('server')
      sink.write(Buffer.concat(chunks.map(({ chunk }) => chunk)), (error) => {
        activity.giveTurn('application')
        if (error) outcome.then(() => done(error), done)
        else done()
      })
    },
    final(done) {
      activity.giveTurn('server')
      sink.end()
      outcome.then(() => {
        Object.assign(input, { count: Reflect.get(sink, 'count'), command: 'COPY' })
        done()
      }, done)
    },
    destroy: stopping(sink, outcome),
  })
  outcome.catch((error) => input.destroy(error))
  return input.on('error', ignore)
}

/** The application's stream closes only when the statement has ended. */
function stopping(stream: Readable | Writable, outcome: Promise<unknown>) {
  return (error: Error | null, done: (error: Error | null) => void) => {
    if (!stream.destroyed) stream.destroy(rolledBack('a COPY stream in it was destroyed before its end'))
    outcome.catch(ignore).then(() => done(error))
  }
}

/** Whose turn it is. Only the application's can run out. */
class CopyActivity {
  isServersTurn = false
  readonly #timer: NodeJS.Timeout

  constructor(stream: Readable | Writable) {
    const expire = () => this.isServersTurn || stream.destroy(stalled('a COPY stream'))
    this.#timer = setTimeout(expire, timings.streamStallMs)
  }

  giveTurn(to: 'server' | 'application'): void {
    this.isServersTurn = to === 'server'
    if (!this.isServersTurn) this.#timer.refresh()
  }

  end(): void {
    clearTimeout(this.#timer)
  }
}

interface Copy<Stream> {
  /** The driver's. To destroy it is to fail the statement. */
  readonly stream: Stream
  readonly outcome: Promise<unknown>
  readonly activity: CopyActivity
}

function startCopy<Stream extends Readable | Writable>(
  { executor, bound, text, params }: StreamedQuery,
  form: 'readable' | 'writable',
): Promise<Copy<Stream>> {
  const { stream: wanted, texts } = readSql(text)
  if (wanted !== form || texts.length !== 1) {
    throw new StatementRefused(`${form}() takes one COPY … ${form === 'readable' ? 'TO STDOUT' : 'FROM STDIN'}.`)
  }
  if (params.length > 0) {
    throw new StatementRefused('Postgres takes no parameters in a COPY. For a query that has them, use cursor().')
  }
  return new Promise((resolve, reject) => {
    let hasBegun = false
    const running = executor.withConnection(async (connection, check) => {
      // What the application has already written or read can't be had again at the tenant's new place.
      if (hasBegun)
        throw new TenantUnavailable('A move of the tenant interrupted a COPY. Nothing was saved. Try again.')
      if (connection.lost) throw new Error('The connection has closed.')
      const query = connection.sql.unsafe(check(text, FOR_A_STREAM).texts[0] ?? '')
      connection.running = query
      const stream = (await query[form]()) as Stream
      hasBegun = true
      const activity = new CopyActivity(stream)
      const cancel = () => {
        stream.destroy(rolledBack('a COPY in it was cancelled'))
        // The driver sends a cancel request only for a query that it takes to be active.
        return Object.assign(query, { active: true }).cancel()
      }
      // The driver settles a COPY when it begins. Only the answer to a later query shows that a failed one has ended.
      const ask = () => (connection.lost ? undefined : connection.sql.unsafe('select').catch(ignore))
      const streamed = finished(stream).finally(() => activity.end())
      const ended = streamed.catch(ask)
      connection.running = Object.assign(ended, { cancel })
      resolve({ stream, outcome, activity })
      await streamed.catch(async (error: unknown) => {
        await (error instanceof postgres.PostgresError || connection.lost ? ended : connection.cancel())
        throw error
      })
    }, bound)
    const outcome = running.catch(explainRowSecurity)
    outcome.catch(reject)
  })
}

function explainRowSecurity(error: unknown): never {
  if (!(error instanceof postgres.PostgresError && error.code === '0A000' && error.routine === 'DoCopy')) throw error
  const message =
    'Postgres has no COPY FROM for a table with row-level security. In a unit of work, copy into a temporary table with ON COMMIT DROP, and then INSERT … SELECT from it.'
  throw withCause(new StatementRefused(message), error)
}
