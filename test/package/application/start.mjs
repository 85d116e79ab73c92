// Prints "started", or why the application could not start.
import Fastify from 'fastify'
import tenantry from 'fastify-tenantry'

const app = Fastify().register(tenantry, { config: 'tenants.json' })
app.ready().then(
  () => app.close().then(() => console.log('started')),
  (error) => console.log(error.code, error.message),
)
