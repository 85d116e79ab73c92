import tenantry, { createTenancy } from 'fastify-tenantry'
import { findItem, schema, services } from '../application.js'

export default async function throughTenancyDb(app, { tenants }) {
  const tenancy = createTenancy({ config: { identify: { domains: ['example.test'] }, tenants }, schema, services })
  const { db } = tenancy
  await app.register(tenantry, { tenancy })
  return async (request) => findItem(db, request)
}
