// Moves acme, and dies as a step begins, or in the middle of the copy.
import { createTenancy } from 'fastify-tenantry'

const [config, place, last] = process.argv.slice(2)

await createTenancy({ config }).tenants.move('acme', JSON.parse(place), {
  onProgress: ({ step, done }) =>
    step === last && (step !== 'copy' || done === 2) && process.kill(process.pid, 'SIGKILL'),
})
