// Every way in which a CommonJS program gets at the plugin.
const Fastify = require('fastify')
const tenantry = require('fastify-tenantry')

async function main() {
  const answers = []
  for (const plugin of [tenantry, tenantry.default, tenantry.tenantry, import('fastify-tenantry')]) {
    const app = Fastify()
    await app.register(plugin, { config: 'tenants.json' })
    app.get('/', async (request) => request.tenant.id)
    answers.push((await app.inject({ url: '/', headers: { 'x-tenant-id': 'globex' } })).body)
    await app.close()
  }
  const names = { main: Object.keys(tenantry), testing: Object.keys(require('fastify-tenantry/testing')) }
  const schema = require('fastify-tenantry/tenants.schema.json').type
  console.log(JSON.stringify({ type: typeof tenantry, answers, names, schema }))
}

main()
