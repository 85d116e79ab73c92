import type { Http2Session } from 'node:http2'
import type { Server, Socket } from 'node:net'

/**
 * The connections that clients have to one server. Node's own `closeAllConnections` does not reach an upgraded socket,
 * and an HTTP/2 server has no such method.
 */
export class ClientConnections {
  readonly #server: Server & { closeAllConnections?(): void }
  readonly #sockets = new Set<Socket>()
  readonly #sessions = new Set<Http2Session>()
  #draining = false

  constructor(server: Server) {
    this.#server = server
    server.on('connection', (socket) => keepUntilClosed(this.#sockets, socket))
    server.on('session', (session: Http2Session) => {
      keepUntilClosed(this.#sessions, session)
      if (this.#draining) session.close()
    })
  }

  /** Tells each HTTP/2 client to send no more. Its session closes when the requests in flight have been answered. */
  drain(): void {
    this.#draining = true
    for (const session of this.#sessions) session.close()
  }

  async closed(): Promise<void> {
    await Promise.all([...this.#sockets].map((socket) => new Promise((resolve) => socket.once('close', resolve))))
  }

  destroy(): void {
    // A server from `serverFactory` may have connections from before the plugin loaded.
    this.#server.closeAllConnections?.()
    for (const session of this.#sessions) session.destroy()
    for (const socket of this.#sockets) socket.destroy()
  }
}

function keepUntilClosed<T extends Socket | Http2Session>(open: Set<T>, connection: T): void {
  open.add(connection)
  connection.once('close', () => open.delete(connection))
}
