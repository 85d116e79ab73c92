// A CommonJS module for the command's --app, whose schema has a table that schema isolation must refuse.
const { integer, pgSchema } = require('drizzle-orm/pg-core')
const { createTenancy } = require('fastify-tenantry')

const schema = { invoices: pgSchema('billing').table('invoices', { id: integer() }) }
exports.tenancy = createTenancy({ config: { tenants: require('./by-schema.json') }, schema })
