// One of several processes that share a server. Its parent sends it orders and gets one answer to each.
import { createTenancy } from '../../../src/index.js'
import { visit } from './visit.js'

let tenancy

const orders = {
  async start(tenants) {
    tenancy = createTenancy({ config: { tenants, pool: { acquireTimeoutMs: 25_000, idleTimeoutMs: 600_000 } } })
    await tenancy.start()
  },
  async visit(ids) {
    await visit(tenancy, ids)
    return tenancy.stats().servers[0].open
  },
}

process.on('message', async ({ order, details }) => process.send({ answer: await orders[order](details) }))
process.on('disconnect', () => process.exit())
