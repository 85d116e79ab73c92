import type { FastifyInstance, InjectOptions, LightMyRequestResponse } from 'fastify'
import { normalizeId } from '../config/ids.js'
import { ConfigInvalid, quote } from '../errors.js'
import { runtimeOf } from '../tenancy/create-tenancy.js'

/**
 * `app.inject` as a tenant: by the header if one is configured, and else by the tenant's host.
 *
 * @example
 * const response = await injectAs(app, 'acme', { method: 'POST', url: '/notes', payload: { text: 'Hello' } })
 */
export async function injectAs(
  app: Pick<FastifyInstance, 'ready' | 'inject'> & { tenancy: object },
  id: string,
  request: string | InjectOptions,
): Promise<LightMyRequestResponse> {
  await app.ready()
  const { directory } = await runtimeOf(app.tenancy).open()
  const { header, domains } = directory.deployment.identify
  const options = typeof request === 'string' ? { url: request } : request
  const as = (name: string, value: string) => app.inject({ ...options, headers: { [name]: value, ...options.headers } })
  if (header !== undefined) return as(header, id)
  if (domains[0] !== undefined) return as('host', `${id}.${domains[0]}`)

  const known = normalizeId(id)
  const host = known && (await directory.byId(known))?.hosts[0]
  if (host) return as('host', host)
  throw new ConfigInvalid(
    `No header, domain or host names tenant ${quote(id)}. Configure one, or call app.inject with what identifyBy reads.`,
  )
}
