import type { Http2Session } from 'node:http2'
import type { Server, Socket } from 'node:net'
import type { FastifyInstance } from 'fastify'
import type { Runtime } from '../tenancy/runtime.js'
import { onFurtherServer } from './fastify-internals.js'

/**
 * The connections that clients have to one server. Node's own `closeAllConnections` does not reach an upgraded socket,
 * and an HTTP/2 server has no such method.
 */
class ClientConnections {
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

export interface Shutdown {
  begun: boolean
}

/** Fastify runs `onClose` only when every connection has ended, so the deadline has to start before that. */
export function closeWithApp(app: FastifyInstance, runtime: Runtime): Shutdown {
  const shutdown = { begun: false }
  const main = new ClientConnections(app.server)
  const further: ClientConnections[] = []
  let deadline: number | undefined
  let timer: NodeJS.Timeout | undefined

  function force(): void {
    runtime.admission.force((owner) => owner.kind === 'request')
    for (const connections of [main, ...further]) connections.destroy()
  }

  onFurtherServer(app, (server) => further.push(new ClientConnections(server)))
  app.addHook('preClose', async () => {
    shutdown.begun = true
    runtime.admission.stopHolding()
    deadline = performance.now() + runtime.drainTimeoutMs
    timer = setTimeout(force, runtime.drainTimeoutMs)
    for (const connections of [main, ...further]) connections.drain()
  })
  app.addHook('onClose', async () => {
    // Fastify has waited for the connections of its main server only.
    if (timer) await Promise.all(further.map((connections) => connections.closed()))
    clearTimeout(timer)
    await runtime.close(deadline === undefined ? undefined : deadline - performance.now())
  })
  return shutdown
}
