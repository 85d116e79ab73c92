import { createTenantManager, defineConfig } from 'drizzle-multitenant'
import { createFastifyPlugin } from 'drizzle-multitenant/fastify'
import { byHost, findItem, schema } from '../application.js'

export default async function drizzleMultitenant(app, { tenants }) {
  const hosts = byHost(tenants)
  const manager = createTenantManager(
    defineConfig({
      connection: { url: tenants[0].connectionString },
      // It keeps a pool for each tenant, and by default too few of them for this many.
      isolation: { strategy: 'schema', schemaNameTemplate: (id) => `tenant_${id}`, maxPools: tenants.length },
      schemas: { tenant: schema },
    }),
  )
  const { plugin } = createFastifyPlugin({ manager, extractTenantId: (request) => hosts.get(request.hostname)?.id })
  await app.register(plugin)
  return async (request) => findItem(manager.getDb(request.tenantContext.tenantId), request)
}
