import { connect } from 'node:net'
import type postgres from 'postgres'
import type { Options, PostgresType, Sql } from 'postgres'

type OpenSocket = NonNullable<Options<Record<string, PostgresType>>['socket']>

/**
 * The driver's `socket` option, for sockets that leave it to the other side to close first. The driver closes its half
 * as it sends a cancel request, and PgBouncer 1.18 then drops the request, or exits. TLS wraps such a socket, and
 * closes it all the same.
 */
export function cancelSafeSockets(open: OpenSocket = openSocket): OpenSocket {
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
