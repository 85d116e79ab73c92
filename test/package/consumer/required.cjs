const Fastify = require('fastify')
const tenantry = require('fastify-tenantry')

async function main() {
  const app = Fastify()
  await app.register(tenantry, { config: 'tenants.json' })
  app.get('/', async (request) => request.tenant.id)
  const { body } = await app.inject({ url: '/', headers: { 'x-tenant-id': 'globex' } })
  await app.close()
  const testing = Object.keys(require('fastify-tenantry/testing'))
  console.log(JSON.stringify({ body, testing, schema: require('fastify-tenantry/tenants.schema.json').type }))
}

main()
