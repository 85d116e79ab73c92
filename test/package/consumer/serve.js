// Runs in an empty project that has installed the package, and prints what two tenants answer.
import { asFunction } from 'awilix'
import { sql } from 'drizzle-orm'
import Fastify from 'fastify'
import tenantry, { perTenant } from 'fastify-tenantry'

const app = Fastify()
await app.register(tenantry, {
  config: 'tenants.json',
  services: { greeting: perTenant(asFunction(({ tenant }) => `Hello, ${tenant.id}`)) },
})
app.get('/', async (request) => {
  const { db, greeting } = request.diScope.cradle
  const [{ database }] = await db.execute(sql`select current_database() as database`)
  return { greeting, database }
})

const url = await app.listen({ host: '127.0.0.1', port: 0 })
const ask = async (id) => (await fetch(url, { headers: { 'x-tenant-id': id } })).json()
console.log(JSON.stringify([await ask('acme'), await ask('globex')]))
await app.close()
