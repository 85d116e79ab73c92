// Prints the CPU, in ms, that Fastify and then this package take to load. Its argument is `import` or `require`.
import { createRequire } from 'node:module'

const load = process.argv[2] === 'require' ? createRequire(import.meta.url) : (name) => import(name)

async function cpuMs(name) {
  // Otherwise a load pays for the garbage of the one before.
  globalThis.gc()
  const before = process.cpuUsage()
  await load(name)
  const { user, system } = process.cpuUsage(before)
  return (user + system) / 1000
}

const fastify = await cpuMs('fastify')
for (const peer of ['awilix', 'postgres', 'drizzle-orm', 'drizzle-orm/pg-core', 'drizzle-orm/postgres-js']) {
  await load(peer)
}
console.log(JSON.stringify({ fastify, ours: await cpuMs('fastify-tenantry') }))
