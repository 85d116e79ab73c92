/*
 * What we use of the `postgres` driver beyond its documented interface.
 *
 * - `sql.options` is the object that the driver itself reads, and reads late. We change `socket`, `ssl` and
 *   `connect_timeout` in it after construction. `statements/` reads its `parsers`, `serializers`, `types` and `transform`.
 * - The driver defers a write with `options.timers.nextTick`, if there is one. Only speed depends on that.
 * - A batch has `cancel`, which the driver's types leave out.
 * - `drizzle/streams.ts` sets a COPY query's `active`, since the driver otherwise sends no request to cancel it.
 * - A query that has not been sent shows its `text` and `parameters`, and typed parameters share one class.
 *
 * A unit of work does not rely on any of this to stay in its transaction: it checks `Connection.lost` before it sends.
 */

import { connect } from 'node:net'
import { setImmediate } from 'node:timers'
import postgres, { type Sql } from 'postgres'
import type { DriverOptions } from './types.js'

/** Each part that can be checked without a server, and whether it is as we expect. */
export const DRIVER_CHECKS = {
  'sql.options'() {
    const sql = createBuilder()
    const { transform } = createBuilder({ column: { to: () => 'changed' } }).options
    Object.assign(sql.options, { transform })
    return sql`${sql('name')}`.text === '"changed"'
  },
  'the cancelling of a batch': () => isCancellable(createBuilder().batch([])),
  'the text and parameters of a query'() {
    const { text, parameters } = createBuilder()`select ${1}`
    return text === 'select $1' && parameters.length === 1
  },
}

/** An instance of the driver that turns templates into text and parameters, and can't connect. */
export function createBuilder(transform?: DriverOptions['transform']): Sql {
  return postgres({ host: 'localhost', user: 'none', infer: false, transform, socket: refuseToConnect })
}

/**
 * Call before it connects. All connections then write at the end of the event loop's turn, and not as each request is
 * read. A write wakes a backend, and one between every two requests costs more than the same writes in a row.
 */
export function writeTogether({ options }: Sql): void {
  const timers: unknown = Reflect.get(options, 'timers')
  if (typeof timers === 'object' && timers) Object.assign(timers, { nextTick: deferWrite })
}

/** Taken now, so that an application's fake timers hold back no statement. */
const atEndOfTurn = setImmediate
let writes: (() => void)[] = []

function deferWrite(write: () => void): void {
  if (writes.push(write) === 1) atEndOfTurn(writeAll)
}

function writeAll(): void {
  const due = writes
  writes = []
  let done = 0
  try {
    while (done < due.length) due[done++]?.()
  } finally {
    // One socket that throws must not leave the others waiting for good.
    for (const write of due.slice(done)) deferWrite(write)
  }
}

/** The driver would otherwise replace a lost connection, with one that is outside the cap and outside any transaction. */
export function forbidReconnecting(sql: Sql): void {
  Object.assign(sql.options, { socket: refuseToConnect })
}

/** Call after a failed attempt to connect. With its time used up, the driver reports the failure rather than try again. */
export function stopConnecting(sql: Sql): void {
  sql.options.connect_timeout = Number.MIN_VALUE
  forbidReconnecting(sql)
}

/** Mends the driver's cancel requests, the only use that an open connection has for another socket. */
export function keepCancelSocketsOpen(sql: Sql, { socket }: DriverOptions): void {
  // Like libpq's PQcancel, the request goes in the clear: it holds only the backend's key. A server that is reached by
  // direct TLS may speak nothing else.
  const isDirect = sql.options.sslnegotiation === 'direct'
  Object.assign(sql.options, { socket: cancelSafeSockets(socket) }, !isDirect && { ssl: false })
}

export function isCancellable(query: object | undefined): query is Promise<unknown> & { cancel(): Promise<void> } {
  return query !== undefined && 'cancel' in query
}

function refuseToConnect(): never {
  throw new Error('The connection has closed.')
}

type OpenSocket = NonNullable<DriverOptions['socket']>

/**
 * The driver's `socket` option, for sockets that leave it to the other side to close first. The driver closes its half
 * as it sends a cancel request, and PgBouncer 1.18 then drops the request, or exits. TLS wraps such a socket, and
 * closes it all the same.
 */
function cancelSafeSockets(open: OpenSocket = openSocket): OpenSocket {
  return async (options, host, port) => {
    const opened = await open(options, host, port)
    const end = opened.end.bind(opened)
    opened.end = (data) => (data ? opened.write(data) : end())
    return opened
  }
}

function openSocket({ path }: Sql['options'], host: string, port: number): postgres.SocketLike {
  // The driver makes the same sockets itself, but its type for them doesn't accept one.
  return (path ? connect(path) : connect({ port, host, noDelay: true })) as postgres.SocketLike
}
