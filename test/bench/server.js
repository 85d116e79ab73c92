// One contestant, on plain Node with no loader. Its parent sends it orders and gets one answer to each.
import { Session } from 'node:inspector/promises'
import { Socket } from 'node:net'
import Fastify from 'fastify'

let connectionsOpened = 0
const connect = Socket.prototype.connect
Socket.prototype.connect = function (...args) {
  connectionsOpened++
  return connect.apply(this, args)
}

const inspector = new Session()

const orders = {
  async serve({ module, ...job }) {
    const app = Fastify()
    const { default: setUp } = await import(`./contestants/${module}.js`)
    app.get('/items/:id', await setUp(app, job))
    return app.listen({ host: '127.0.0.1', port: 0 })
  },
  usage() {
    const { user, system } = process.cpuUsage()
    return { cpu: user + system, connectionsOpened }
  },
  async startProfile() {
    inspector.connect()
    await inspector.post('Profiler.enable')
    await inspector.post('Profiler.setSamplingInterval', { interval: 500 })
    await inspector.post('Profiler.start')
  },
  async stopProfile() {
    return (await inspector.post('Profiler.stop')).profile
  },
}

process.on('message', async ({ order, details }) => process.send({ answer: await orders[order](details) }))
process.on('disconnect', () => process.exit())
