// One of several processes that share a server. Its parent sends it orders and gets one answer to each.
import { createTenancy } from '../../../src/index.js'
import { timings } from '../../../src/timings.js'
import { PATIENT, PATIENT_TIMINGS, visit } from './visit.js'

Object.assign(timings, PATIENT_TIMINGS)

let tenancy

const orders = {
  async start(tenants) {
    tenancy = createTenancy({ config: { tenants, pool: PATIENT } })
    await tenancy.start()
  },
  async visit(ids) {
    await visit(tenancy, ids)
    return tenancy.stats().servers[0].open
  },
}

process.on('message', async ({ order, details }) => process.send({ answer: await orders[order](details) }))
process.on('disconnect', () => process.exit())
