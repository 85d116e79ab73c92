import { fastifyAwilixPlugin } from '@fastify/awilix'
import { asValue } from 'awilix'
import { sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { byHost, findItem, recordVisit, schema, services } from '../application.js'

export default async function byHand(app, { route, tenants }) {
  const connect = (url, options) => drizzle({ client: postgres(url, options), schema })
  // Tenants that share a database share one pool, as large as the package's default cap.
  const shared = route === 'schema' || route === 'row' ? connect(tenants[0].connectionString, { max: 50 }) : undefined
  const hosts = byHost(tenants.map((tenant) => ({ ...tenant, db: shared ?? connect(tenant.connectionString) })))

  await app.register(fastifyAwilixPlugin)
  app.diContainer.register(services)
  app.decorateRequest('tenant', null)
  app.addHook('onRequest', (request, reply, done) => {
    const tenant = hosts.get(request.hostname)
    if (!tenant) return void reply.code(404).send({ error: 'No such tenant' })
    request.tenant = tenant
    request.diScope.register({ tenant: asValue(tenant), db: asValue(tenant.db) })
    done()
  })

  const findWith = (request, setting) =>
    request.diScope.cradle.db.transaction(async (tx) => {
      await tx.execute(setting)
      return findItem(tx, request)
    })

  return {
    tenant: async (request) => ({ tenant: request.tenant.id }),
    services: async (request) => request.diScope.cradle.checkout.quote(request),
    select: async (request) => findItem(request.diScope.cradle.db, request),
    unit: async (request) => request.diScope.cradle.db.transaction((tx) => recordVisit(tx, request)),
    schema: async (request) =>
      findWith(request, sql`select set_config('search_path', ${`tenant_${request.tenant.id}`}, true)`),
    row: async (request) => findWith(request, sql`select set_config('tenantry.tenant_id', ${request.tenant.id}, true)`),
  }[route]
}
