import Fastify from 'fastify'
import tenantry from 'fastify-tenantry'

const app = Fastify()
await app.register(tenantry, { config: 'tenants.json' })
app.get('/notes', async ({ query, diScope }) => [
  ...(await diScope.cradle.db.execute(query.sql ?? 'select text from notes')),
])
await app.listen({ host: '127.0.0.1', port: 0 })

process.on('message', async () => {
  await app.tenancy.reload().catch(() => {})
  process.send({ answer: app.server.address().port })
})
process.on('disconnect', () => process.exit())
