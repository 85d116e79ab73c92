// A mover in a process of its own, which stops for good before a step, so that a test can kill it there.
import { createTenancy } from '../../src/index.js'

process.on('message', ({ details: { config, place, step } }) => {
  const onProgress = (progress) => progress.step === step && new Promise(() => process.send({ answer: step }))
  void createTenancy({ config }).tenants.move('acme', place, { onProgress, holdMs: 600_000 })
})
process.on('disconnect', () => process.exit())
