import cors from '@fastify/cors'
import jwt from '@fastify/jwt'
import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import tenantry from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { as, bareApp, configOf, makeApp } from '../support/app.js'

const authenticate = (request) => request.jwtVerify()
const sameTenant = (request, tenant) => request.user.tenant === tenant.id
const who = (request) => ({ id: request.tenant?.id ?? null })
const withToken = (app, host, tenant) => as(host, { authorization: `Bearer ${app.jwt.sign({ tenant })}` })
const statuses = (app, cases) =>
  Promise.all(cases.map(async (headers) => (await app.inject({ url: '/', headers })).statusCode))

describe('authorize', () => {
  it.each([
    ['an app hook', (app) => app.addHook('preHandler', authenticate).get('/', who)],
    ["a route's onRequest", (app) => app.get('/', { onRequest: authenticate }, who)],
    ["a route's preHandler", (app) => app.get('/', { preHandler: authenticate }, who)],
  ])("keeps one tenant's token out of another, after %s, with register not awaited", async (_where, declare) => {
    const app = bareApp()
    app.register(jwt, { secret: 'test' })
    app.register(tenantry, { config: configOf(), authorize: sameTenant })
    declare(app)
    await app.ready()
    const cases = [withToken(app, 'acme', 'acme'), withToken(app, 'globex', 'acme'), as('acme')]
    expect(await statuses(app, cases)).toEqual([200, 403, 401])
  })

  it.each([1, 'true', {}, undefined, false])('refuses on %j', async (answer) => {
    const app = await makeApp({ authorize: async () => answer })
    app.get('/', who)
    expect((await app.inject({ url: '/', headers: as('acme') })).json().code).toBe('TENANT_FORBIDDEN')
  })

  it('lets a callback-style handler reply in its own time', async () => {
    const app = await makeApp({ authorize: () => true })
    app.get('/', (_request, reply) => void setImmediate(() => reply.send('late')))
    expect((await app.inject({ url: '/', headers: as('acme') })).body).toBe('late')
  })

  it('refuses a claim that is known only after the tenant was identified', async () => {
    const app = await makeApp({ identifyBy: [(request) => request.user?.tenant] })
    await app.register(jwt, { secret: 'test' })
    app.get('/', { preHandler: authenticate }, who)
    await app.ready()
    expect(await statuses(app, [withToken(app, 'acme', 'acme'), withToken(app, 'globex', 'acme')])).toEqual([200, 400])
  })

  it('shows a not-found handler the tenant only if the caller is authorized', async () => {
    const app = await makeApp({ authorize: (request) => request.headers.ok === 'yes' })
    app.setNotFoundHandler((request, reply) => reply.code(404).send(who(request)))
    app.get('/away', { preHandler: (_request, reply) => reply.callNotFound() }, who)
    for (const url of ['/away', '/nope']) {
      expect((await app.inject({ url, headers: as('acme') })).json()).toEqual({ id: null })
      expect((await app.inject({ url, headers: as('acme', { ok: 'yes' }) })).json()).toEqual({ id: 'acme' })
    }
  })

  it('refuses a misspelt option instead of running without it', async () => {
    await expect(makeApp({ authorise: () => false })).rejects.toMatchObject({
      code: 'CONFIG_INVALID',
      message: expect.stringContaining('Did you mean "authorize"?'),
    })
  })
})

describe('beside other plugins', () => {
  const preflight = { origin: 'https://app.test', 'access-control-request-method': 'POST' }

  it.each(['before', 'after'])('answers CORS preflights with @fastify/cors registered %s it', async (order) => {
    const app = bareApp()
    if (order === 'before') await app.register(cors, { origin: true })
    await app.register(tenantry, { config: configOf(), authorize: () => false })
    if (order === 'after') await app.register(cors, { origin: true })
    app.post('/', who)
    for (const host of ['example.com', 'nobody.example.com', 'acme.example.com']) {
      const response = await app.inject({ method: 'OPTIONS', url: '/', headers: { host, ...preflight } })
      expect([response.statusCode, response.headers['access-control-allow-origin']]).toEqual([204, preflight.origin])
      expect(response.headers.vary).toMatch(/Origin.*x-tenant-id/)
    }
  })

  it('gives a handler no tenant for a preflight that is not authorized', async () => {
    const app = await makeApp({ authorize: () => false })
    app.addHook('onRequest', async (request) => void request.diScope)
    app.all('/', (request) => request.diScope.cradle.connectionString)
    const response = await app.inject({ method: 'OPTIONS', url: '/', headers: as('acme', preflight) })
    expect(response.json().code).toBe('NO_CURRENT_TENANT')
  })

  it('serves @fastify/swagger-ui under an excluded prefix', async () => {
    const app = await makeApp({ exclude: ['/docs'] })
    await app.register(swagger)
    await app.register(swaggerUi, { routePrefix: '/docs' })
    app.get('/notes', who)
    for (const url of ['/docs', '/docs/json', '/docs/static/swagger-ui.css']) {
      expect((await app.inject({ url })).statusCode).toBe(200)
    }
    expect((await app.inject({ url: '/notes' })).statusCode).toBe(400)
  })
})
