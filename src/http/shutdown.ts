import type { FastifyInstance } from 'fastify'
import type { Runtime } from '../tenancy/runtime.js'
import { ClientConnections } from './client-connections.js'
import { onFurtherServer } from './instrumenter.js'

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
