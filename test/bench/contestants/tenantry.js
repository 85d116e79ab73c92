import tenantry from 'fastify-tenantry'
import { findItem, recordVisit, schema, services } from '../application.js'

export default async function ours(app, { route, tenants, file, pool }) {
  const config = file ?? { identify: { domains: ['example.test'] }, tenants, ...(pool && { pool }) }
  await app.register(tenantry, { config, schema, services })
  if (route === 'tenant') return async (request) => ({ tenant: request.tenant.id })
  if (route === 'services') return async (request) => request.diScope.cradle.checkout.quote(request)
  if (route === 'unit') {
    return async (request) => {
      const { db, unitOfWork } = request.diScope.cradle
      return unitOfWork.run(() => recordVisit(db, request))
    }
  }
  return async (request) => findItem(request.diScope.cradle.db, request)
}
