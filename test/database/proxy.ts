import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { onTestFinished } from 'vitest'
import { sharedServer } from '../support/postgres.js'

/** A loopback proxy in front of the shared server, which counts what passes and can fail in the ways networks do. */
export async function startProxy() {
  const sockets = new Set()
  const proxy = {
    accepted: 0,
    open: 0,
    peak: 0,
    roundTrips: 0,
    /** Where new connections lead. Changing it is like pointing a host name at another server. */
    backendPort: sharedServer().port,
    /** Drops all that is sent on the connections that are open now, either way, and closes none of them. */
    silence() {
      for (const socket of sockets) socket.pause().removeAllListeners('end').removeAllListeners('close')
    },
    /** Sees each chunk from a client, and may return 'hang', 'cut', or 'cut after' to deliver it first. */
    onSend: (_chunk: Buffer): string | undefined => undefined,
    through: (url) => url.replace(`:${sharedServer().port}/`, `:${server.address().port}/`),
  }

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const backend = connect({ port: proxy.backendPort, host: '127.0.0.1', noDelay: true })
    let answered = true
    let fate
    proxy.accepted++
    proxy.peak = Math.max(proxy.peak, ++proxy.open)
    for (const socket of [client, backend]) sockets.add(socket.on('error', () => {}))
    client.on('data', (chunk) => {
      fate ??= proxy.onSend(chunk)
      if (answered) proxy.roundTrips++
      answered = false
      if (fate === 'cut') backend.destroy()
      else if (fate !== 'hang') backend.write(chunk)
    })
    backend.on('data', (chunk) => {
      answered = true
      if (fate === 'cut after') backend.destroy()
      else client.write(chunk)
    })
    client.on('end', () => backend.end()).on('close', () => backend.destroy())
    backend.on('close', () => {
      proxy.open--
      client.end()
    })
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  return proxy
}
