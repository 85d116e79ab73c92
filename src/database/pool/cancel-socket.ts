import { connect } from 'node:net'
import type postgres from 'postgres'
import type { Sql } from 'postgres'
import type { DriverOptions } from '../types.js'

/**
 * Mends the driver's cancel requests, the only use that an open connection has for another socket. The driver closes
 * its half as it sends one, and PgBouncer 1.18 then drops the request, or exits. So the other side closes first.
 */
export function keepCancelSocketsOpen(sql: Sql, { socket: open = openSocket }: DriverOptions): void {
  const socket: DriverOptions['socket'] = async (options, host, port) => {
    const opened = await open(options, host, port)
    const end = opened.end.bind(opened)
    opened.end = (data) => (data ? opened.write(data) : end())
    return opened
  }
  // TLS would wrap the socket and close it all the same. Like libpq's PQcancel, the request goes in the clear: it holds
  // only the backend's key. A server that is reached by direct TLS may speak nothing else.
  Object.assign(sql.options, { socket }, sql.options.sslnegotiation !== 'direct' && { ssl: false })
}

function openSocket({ path }: Sql['options'], host: string, port: number): postgres.SocketLike {
  // The driver makes the same sockets itself, but its type for them doesn't accept one.
  return (path ? connect(path) : connect(port, host)) as postgres.SocketLike
}
