import multitenant from '@giogaspa/fastify-multitenant'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { byHost, findItem, schema } from '../application.js'

export default async function fastifyMultitenant(app, { route, tenants }) {
  const hosts = byHost(tenants)
  await app.register(multitenant.default ?? multitenant, {
    tenantIdentifierStrategies: [(request) => request.hostname],
    tenantConfigResolver: async (host) => hosts.get(host),
    resources: {
      id: async ({ tenantConfig }) => tenantConfig.id,
      db: async ({ tenantConfig }) => drizzle({ client: postgres(tenantConfig.connectionString), schema }),
    },
  })
  if (route === 'tenant') return async (request) => ({ tenant: request.tenant.id })
  return async (request) => findItem(request.tenant.db, request)
}
