// One move in a process of its own, so that the process's peak memory is that move's.
import { createTenancy } from 'fastify-tenantry'
import { peakBytes } from '../peak-memory.js'

process.on('message', async ({ details: { config, id, place, burst } }) => {
  const tenancy = createTenancy({ config })
  const began = {}
  async function onProgress({ step }) {
    const isFirst = began[step] === undefined
    began[step] ??= performance.now()
    if (burst && isFirst && step === 'compare') await tenancy.run(id, ({ cradle }) => cradle.db.execute(burst))
  }
  const { heldMs, warnings } = await tenancy.tenants.move(id, place, { onProgress })
  await tenancy.close()
  process.send({ answer: { heldMs, warnings, copyMs: began.hold - began.copy, peakBytes: peakBytes() } })
})
process.on('disconnect', () => process.exit())
