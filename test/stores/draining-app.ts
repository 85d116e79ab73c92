// An application as docs/deploying.md shows it, which has written to its tenants file once.
import Fastify from 'fastify'
import tenantry from '../../src/index.js'

const signals = () => process.eventNames().filter((name) => String(name).startsWith('SIG'))
const before = signals()
const app = Fastify()
await app.register(tenantry, { config: process.argv[2] })
const closing = new Promise((resolve) => app.addHook('preClose', async () => resolve()))
app.get('/', async (request) => {
  process.send('entered')
  await closing
  return request.tenant.name
})
await app.listen({ host: '127.0.0.1', port: 0 })
await app.tenancy.tenants.update('acme', { name: 'Renamed' })

const added = signals().filter((name) => !before.includes(name))
process.once('SIGTERM', () => app.close())
process.send({ port: app.server.address().port, added })
