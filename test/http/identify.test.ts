import { inspect } from 'node:util'
import { describe, expect, it } from 'vitest'
import { as, configOf, dial, gate, makeApp } from '../support/app.js'
import { until } from '../support/until.js'

const tenants = [
  { id: 'acme', name: 'Acme', hosts: ['portal.acme.test', 'bücher.test'], settings: { apiKey: 'hush' } },
  { id: 'globex' },
  { id: 'hooli', status: 'suspended' },
  { id: 'initech', status: 'maintenance' },
  { id: 'tiny', limits: { concurrentRequests: 1 } },
]

async function appWith(options = {}, identify = {}, fastifyOptions = {}) {
  const config = configOf(tenants)
  Object.assign(config.identify, identify)
  const app = await makeApp({ config, ...options }, fastifyOptions)
  const who = (request) => ({ id: request.tenant?.id ?? null })
  app.get('/', who)
  app.get('/optional', { config: { tenant: 'optional' } }, who)
  app.get('/none', { config: { tenant: false } }, who)
  return app
}

async function outcome(app, headers, url = '/') {
  const response = await app.inject({ url, headers })
  return response.statusCode === 200 ? response.json().id : `${response.statusCode} ${response.json().code}`
}

describe('the host and the header', () => {
  it.each([
    ['acme.example.com', undefined, 'acme'],
    ['ACME.Example.COM.:8443', undefined, 'acme'],
    ['portal.acme.test', undefined, 'acme'],
    ['xn--bcher-kva.test', undefined, 'acme'],
    ['example.com', 'Globex', 'globex'],
    ['acme.example.com', 'ACME', 'acme'],
    ['acme.example.com', '', 'acme'],
    ['example.com', 'acme, Acme', 'acme'],
    ['nobody.example.com', 'acme', 'acme'],
    ['acme.example.com', 'globex', '400 TENANT_CONFLICT'],
    ['portal.acme.test', 'globex', '400 TENANT_CONFLICT'],
    ['example.com', 'acme, globex', '400 TENANT_CONFLICT'],
    ['acme.example.com', 'nobody', '404 TENANT_NOT_FOUND'],
    ['acme.example.com', '../acme', '404 TENANT_NOT_FOUND'],
    ['example.com', '__proto__', '404 TENANT_NOT_FOUND'],
    ['nobody.example.com', undefined, '404 TENANT_NOT_FOUND'],
    ['example.com', undefined, '400 TENANT_REQUIRED'],
    ['www.example.com', undefined, '400 TENANT_REQUIRED'],
    ['api.example.com', undefined, '400 TENANT_REQUIRED'],
    ['127.0.0.1:3000', undefined, '400 TENANT_REQUIRED'],
    ['[::1]:3000', undefined, '400 TENANT_REQUIRED'],
    ['x.acme.example.com', undefined, '400 TENANT_REQUIRED'],
    ['acme.notexample.com', undefined, '400 TENANT_REQUIRED'],
    ['acme.example.com.evil.test', undefined, '400 TENANT_REQUIRED'],
    ['hooli.example.com', undefined, '403 TENANT_SUSPENDED'],
    ['initech.example.com', undefined, '503 TENANT_UNAVAILABLE'],
  ])('host %s with header %s gives %s', async (host, header, expected) => {
    const headers = header === undefined ? { host } : { host, 'x-tenant-id': header }
    expect(await outcome(await appWith(), headers)).toBe(expected)
  })

  it('refuses a header that repeats with different values on the wire', async () => {
    const client = await dial(await appWith())
    client.socket.write('GET / HTTP/1.1\r\nhost: example.com\r\nx-tenant-id: acme\r\nx-tenant-id: globex\r\n\r\n')
    await until(() => expect(client.received()).toContain('TENANT_CONFLICT'))
  })

  it('uses the default only when nothing names a tenant', async () => {
    const app = await appWith({}, { default: 'globex' })
    expect(await outcome(app, { host: 'www.example.com' })).toBe('globex')
    expect(await outcome(app, as('nobody'))).toBe('404 TENANT_NOT_FOUND')
    expect(await outcome(app, { 'x-tenant-id': 'nobody' })).toBe('404 TENANT_NOT_FOUND')
  })

  it('ignores the header unless one is configured', async () => {
    const app = await appWith({}, { header: undefined })
    const response = await app.inject({ url: '/', headers: as('acme', { 'x-tenant-id': 'globex' }) })
    expect([response.json().id, response.headers.vary]).toEqual(['acme', undefined])
  })

  it('reads X-Forwarded-Host only under trustProxy', async () => {
    const headers = as('acme', { 'x-forwarded-host': 'globex.example.com' })
    expect(await outcome(await appWith(), headers)).toBe('acme')
    expect(await outcome(await appWith({}, {}, { trustProxy: true }), headers)).toBe('globex')
  })
})

describe('identifyBy', () => {
  const fromQuery = async (request) => request.query.t
  const fromOther = (request) => request.query.u

  it.each([
    ['example.com', '/?t=acme', 'acme'],
    ['acme.example.com', '/?t=ACME&u=acme', 'acme'],
    ['acme.example.com', '/', 'acme'],
    ['nobody.example.com', '/?u=acme', 'acme'],
    ['nobody.example.com', '/', '404 TENANT_NOT_FOUND'],
    ['acme.example.com', '/?t=globex', '400 TENANT_CONFLICT'],
    ['example.com', '/?t=acme&u=globex', '400 TENANT_CONFLICT'],
    ['acme.example.com', '/?t=nobody', '404 TENANT_NOT_FOUND'],
    ['acme.example.com', '/?t=acme&u=nobody', '404 TENANT_NOT_FOUND'],
    ['acme.example.com', '/?t=acme&t=globex', '404 TENANT_NOT_FOUND'],
    ['example.com', '/', '400 TENANT_REQUIRED'],
  ])('host %s at %s gives %s', async (host, url, expected) => {
    expect(await outcome(await appWith({ identifyBy: [fromQuery, fromOther] }), { host }, url)).toBe(expected)
  })

  it('refuses the request when a function fails, even with no error', async () => {
    const app = await appWith({ identifyBy: [() => Promise.reject()] })
    expect((await app.inject({ url: '/optional', headers: as('acme') })).statusCode).toBe(500)
  })

  it.each(['preParsing', 'preValidation', 'preHandler'])('identifies in %s when asked to', async (identifyHook) => {
    const app = await appWith({ identifyHook, identifyBy: [(request) => request.claimed] })
    const seen = []
    app.addHook('onRequest', async (request) => {
      seen.push(request.tenant)
      request.claimed = 'globex'
    })
    app.post('/', (request) => ({ id: request.tenant.id, body: request.body }))
    const response = await app.inject({ method: 'POST', url: '/', payload: { a: 1 } })
    expect([response.json(), seen]).toEqual([{ id: 'globex', body: { a: 1 } }, [null]])
  })
})

describe('routes', () => {
  it('gives an optional route a tenant only if one is named', async () => {
    const app = await appWith()
    expect(await outcome(app, as('acme'), '/optional')).toBe('acme')
    expect(await outcome(app, as('www'), '/optional')).toBe(null)
    expect(await outcome(app, as('nobody'), '/optional')).toBe('404 TENANT_NOT_FOUND')
  })

  it('never looks at the sources on a route with no tenant', async () => {
    expect(await outcome(await appWith(), as('acme', { 'x-tenant-id': 'globex' }), '/none')).toBe(null)
  })

  it('excludes whole segments of route paths', async () => {
    const app = await appWith({ exclude: ['/docs'] })
    for (const url of ['/docs', '/docs/json', '/docs-private', '/:any/page']) app.get(url, () => ({ id: 'open' }))
    expect(await outcome(app, {}, '/docs')).toBe('open')
    expect(await outcome(app, {}, '/docs/json')).toBe('open')
    expect(await outcome(app, {}, '/docs-private')).toBe('400 TENANT_REQUIRED')
    expect(await outcome(app, {}, '/docs/page')).toBe('400 TENANT_REQUIRED')
  })

  it("answers an unknown route with Fastify's 404, tenant or not", async () => {
    const app = await appWith()
    for (const headers of [{}, as('acme')]) {
      expect((await app.inject({ url: '/nope', headers })).json().message).toBe('Route GET:/nope not found')
    }
  })

  it('refuses a misspelt route config', async () => {
    const app = await appWith()
    expect(() => app.get('/x', { config: { tenant: 'false' } }, () => 1)).toThrow(/Route \/x: config.tenant must be/)
    expect(() => app.get('/y', { config: { tenant: false, unitOfWork: true } }, () => 1)).toThrow(/needs a tenant/)
    expect(() => app.get('/z', { config: { unitOfWork: { retry: 1 } } }, () => 1)).toThrow(/Route \/z/)
  })
})

describe('responses and logs', () => {
  it('names the header in Vary, beside what the handler put there', async () => {
    const app = await appWith()
    app.get('/vary', (_request, reply) => reply.header('vary', 'Accept').send('ok'))
    expect((await app.inject({ url: '/vary', headers: as('acme') })).headers.vary).toBe('Accept, x-tenant-id')
    expect((await app.inject({ url: '/' })).headers.vary).toBe('x-tenant-id')
  })

  it("limits a tenant's requests in flight, across a rebuild, with Retry-After", async () => {
    const app = await appWith()
    const [entered, finish] = [gate(), gate()]
    app.get('/slow', () => {
      entered.open()
      return finish
    })
    app.setErrorHandler((error, _request, reply) => reply.code(error.statusCode).send({ code: error.code }))
    const slow = app.inject({ url: '/slow', headers: as('tiny') }).then((response) => response.body)
    await entered
    await app.tenancy.evict('tiny')
    const busy = await app.inject({ url: '/', headers: as('tiny') })
    expect([busy.statusCode, busy.json().code, busy.headers['retry-after']]).toEqual([429, 'TENANT_BUSY', '1'])
    expect(await outcome(app, as('acme'))).toBe('acme')
    finish.open('done')
    expect(await slow).toBe('done')
    await until(async () => expect(await outcome(app, as('tiny'))).toBe('tiny'))
    expect((await app.inject({ url: '/', headers: as('initech') })).headers['retry-after']).toBe('30')
  })

  it("puts the tenant's id on request log lines", async () => {
    const app = await appWith()
    app.get('/log', async (request) => request.log.info('hello'))
    await app.inject({ url: '/log', headers: as('acme') })
    const ids = app.lines
      .filter((line) => ['hello', 'request completed'].includes(line.msg))
      .map((line) => line.tenantId)
    expect(ids).toEqual(['acme', 'acme'])
  })

  it('gives a frozen tenant that serialises without its settings', async () => {
    const app = await appWith()
    const tenant = await app.tenancy.run('acme', (scope) => scope.cradle.tenant)
    expect(Object.keys(tenant)).toEqual(['id', 'name', 'hosts', 'settings', 'status', 'isolation'])
    expect([tenant, tenant.settings, tenant.hosts].every(Object.isFrozen)).toBe(true)
    expect(tenant.settings.apiKey).toBe('hush')
    expect(JSON.stringify(tenant) + inspect(tenant)).not.toMatch(/hush|secret/)
  })
})
