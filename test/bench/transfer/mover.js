// One move in a process of its own, so that the process's peak memory is that move's.
import { createTenancy } from 'fastify-tenantry'

process.on('message', async ({ details: { config, id, place } }) => {
  const tenancy = createTenancy({ config })
  const began = {}
  const onProgress = ({ step }) => {
    began[step] ??= performance.now()
  }
  const { rows, heldMs } = await tenancy.tenants.move(id, place, { onProgress, holdMs: 600_000 })
  await tenancy.close()
  const peakBytes = process.resourceUsage().maxRSS * 1024
  process.send({ answer: { rows, heldMs, copyMs: began.switch - began.copy, peakBytes } })
})
process.on('disconnect', () => process.exit())
