import type { Sql } from 'postgres'
import { cancelSafeSockets } from './cancel-safe-sockets.js'
import type { DriverOptions } from './types.js'

/** Mends the driver's cancel requests, the only use that an open connection has for another socket. */
export function keepCancelSocketsOpen(sql: Sql, { socket }: DriverOptions): void {
  // Like libpq's PQcancel, the request goes in the clear: it holds only the backend's key. A server that is reached by
  // direct TLS may speak nothing else.
  const isDirect = sql.options.sslnegotiation === 'direct'
  Object.assign(sql.options, { socket: cancelSafeSockets(socket) }, !isDirect && { ssl: false })
}
