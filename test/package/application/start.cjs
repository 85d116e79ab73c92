// Prints "started", or why the tenancy could not be made.
const { createTenancy } = require('fastify-tenantry')

try {
  createTenancy({ config: 'tenants.json' })
  console.log('started')
} catch (error) {
  console.log(error.code, error.message)
}
