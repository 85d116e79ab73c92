import { byHost } from '../application.js'

export default async function bare(app, { tenants }) {
  const hosts = byHost(tenants)
  app.decorateRequest('tenant', null)
  app.addHook('onRequest', (request, reply, done) => {
    request.tenant = hosts.get(request.hostname)
    if (request.tenant) done()
    else reply.code(404).send({ error: 'No such tenant' })
  })
  return async (request) => ({ tenant: request.tenant.id })
}
