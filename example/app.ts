import Fastify, { type FastifyServerOptions } from 'fastify'
import tenantry from 'fastify-tenantry'
import { handleError } from './errors.js'
import { routes } from './routes.js'
import type { NotesTenancy } from './tenancy.js'

export function buildApp(tenancy: NotesTenancy, options: FastifyServerOptions = {}) {
  const app = Fastify(options)
  app.setErrorHandler(handleError)
  // Anyone may name any tenant here. A real service ties its users to their tenants with the `authorize` option.
  app.register(tenantry, { tenancy })
  app.register(routes)
  return app
}
