// Restores acme, and dies as a step begins, or in the middle of the copy.
import { createTenancy } from 'fastify-tenantry'

const [config, folder, last] = process.argv.slice(2)

await createTenancy({ config }).tenants.restore('acme', folder, {
  onProgress: ({ step, done }) =>
    step === last && (step !== 'copy' || done === 2) && process.kill(process.pid, 'SIGKILL'),
})
