import { once } from 'node:events'
import { connect } from 'node:http2'
import { PassThrough } from 'node:stream'
import { asFunction, asValue } from 'awilix'
import tenantry, { createTenancy, fromRequest, perTenant } from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { as, bareApp, configOf, dial, gate, makeApp, probe } from '../support/app.js'
import { until } from '../support/until.js'

/** The plugin is not awaited, so `onRoute` never sees the routes of these tests. */
function probedApp(options = {}, fastifyOptions = {}) {
  const events = []
  const app = bareApp(fastifyOptions)
  app.register(tenantry, { config: configOf(), services: { probe: probe(events) }, verify: false, ...options })
  const use = (request, what) => events.push(request.diScope.cradle.probe.disposed ? `${what} too late` : what)
  const ends = (expected) =>
    until(() => {
      expect(events).toEqual(expected)
      expect(app.tenancy.stats()).toMatchObject({ leases: 0, inFlight: 0 })
    })
  return { app, events, use, ends }
}

const turn = () => new Promise(setImmediate)
const fail = () => Promise.reject(new Error('failed'))

describe('a scope is disposed once, and last', () => {
  it.each([
    ['on success', '/ok', []],
    ['on a throw', '/throw', ['error handler']],
    ['on a 404', '/nope', []],
    ['when an earlier hook replies', '/early', []],
  ])('%s', async (_name, url, middle) => {
    const { app, use, ends } = probedApp()
    app.addHook('onRequest', async (request) => void use(request, 'hook'))
    for (const name of ['first', 'second'])
      app.addHook('onResponse', (request) => turn().then(() => use(request, name)))
    app.setErrorHandler((_error, request) => turn().then(() => use(request, 'error handler')))
    app.get('/ok', () => 'ok').get('/throw', fail)
    app.get('/early', { preHandler: (_request, reply) => reply.code(401).send() }, fail)
    await app.inject({ url, headers: as('acme') })
    await ends(['built', 'hook', ...middle, 'first', 'second', 'disposed'])
  })

  it('when an onResponse hook throws, so that Fastify skips the rest', async () => {
    const { app, use, ends } = probedApp()
    app.addHook('onResponse', fail).get('/', (request) => use(request, 'handler'))
    await app.inject({ url: '/', headers: as('acme') })
    await ends(['built', 'handler', 'disposed'])
  })

  it('when a hook ahead of the plugin throws', async () => {
    const events = []
    const app = bareApp().addHook('onRequest', fail)
    await app.register(tenantry, { config: configOf(), services: { probe: probe(events) }, verify: false })
    app.setErrorHandler((_error, request) => request.diScope.cradle.probe).get('/', fail)
    expect((await app.inject({ url: '/', headers: as('acme') })).json()).toEqual({ disposed: false })
    await until(() => expect(events).toEqual(['built', 'disposed']))
  })

  it('when the handler goes on after its reply', async () => {
    const { app, use, ends } = probedApp()
    const finish = gate()
    app.get('/', async (request, reply) => {
      reply.send('ok')
      await finish
      use(request, 'handler')
    })
    await app.inject({ url: '/', headers: as('acme') })
    await turn()
    finish.open()
    await ends(['built', 'handler', 'disposed'])
  })

  it('when the handler outlasts handlerTimeout', async () => {
    const { app, use, ends } = probedApp({}, { handlerTimeout: 10 })
    const finish = gate()
    app.get('/', (request) => finish.then(() => void use(request, 'handler')))
    await app.ready()
    await app.tenancy.run('acme', () => {})
    expect((await app.inject({ url: '/', headers: as('acme') })).statusCode).toBe(503)
    await turn()
    finish.open()
    await ends(['built', 'handler', 'disposed'])
  })
})

describe('when the client leaves', () => {
  const styles = {
    'an async handler': (work) => ({ handler: (request) => work(request).then(() => 'ok') }),
    'a handler that returns nothing': (work) => ({ handler: (request) => work(request) }),
    'a callback-style handler': (work) => ({
      handler: (request, reply) => void work(request).then(() => void reply.send('ok')),
    }),
    'a handler that returned its reply': (work) => ({
      handler: async (request, reply) => {
        work(request).then(() => void reply.send('ok'))
        return reply
      },
    }),
    'an async hook': (work) => ({ preHandler: (request) => work(request), handler: () => 'ok' }),
    'a callback-style hook': (work) => ({
      preHandler: (request, _reply, done) => void work(request).then(() => done()),
      handler: () => 'ok',
    }),
    'an error handler': (work) => ({ handler: fail, errorHandler: (_error, request) => work(request) }),
    'an onSend hook': (work) => ({ handler: () => 'ok', onSend: (request) => work(request) }),
  }

  describe.each(['GET', 'POST'])('in the middle of a %s', (method) => {
    it.each(Object.keys(styles))('the scope waits for %s', async (style) => {
      const { app, use, ends } = probedApp()
      const [entered, finish] = [gate(), gate()]
      const work = async (request) => {
        use(request, 'start')
        entered.open()
        await finish
        use(request, 'end')
      }
      app.route({ method, url: '/', ...styles[style](work) })
      const client = await dial(app)
      client.send(method, '/', 'acme', method === 'POST' ? '{}' : undefined)
      await entered
      await client.leave()
      finish.open()
      await ends(['built', 'start', 'end', 'disposed'])
    })
  })

  it('the error handler of a handler that then throws still has the scope', async () => {
    const { app, use, ends } = probedApp()
    const [entered, finish] = [gate(), gate()]
    app.setErrorHandler((_error, request) => use(request, 'error handler'))
    app.get('/', () => {
      entered.open()
      return finish.then(fail)
    })
    const client = await dial(app)
    client.send('GET', '/', 'acme')
    await entered
    await client.leave()
    finish.open()
    await ends(['built', 'error handler', 'disposed'])
  })

  it("under a hook that is named like one of the plugin's, the scope outlives the hook", async () => {
    const { app, events, use, ends } = probedApp()
    const finish = gate()
    async function tenantryAuth(request) {
      use(request, 'hook')
      await finish
      use(request, 'hook again')
    }
    app.get('/', { preHandler: tenantryAuth }, () => 'ok')
    const client = await dial(app)
    client.send('GET', '/', 'acme')
    await until(() => expect(events).toContain('hook'))
    await client.leave()
    finish.open()
    await ends(['built', 'hook', 'hook again', 'disposed'])
  })

  it('half-way through the body, no lease is left', async () => {
    const { app, events, use, ends } = probedApp()
    app.post('/', { onRequest: async (request) => void use(request, 'hook') }, (request) => use(request, 'handler'))
    const client = await dial(app)
    client.send('POST', '/', 'acme', '{"a"', 100)
    await until(() => expect(events).toContain('hook'))
    await client.leave()
    await ends(['built', 'hook', 'disposed'])
  })

  it('while the container is being built, no lease is left', async () => {
    const [asked, built] = [gate(), gate()]
    const configureTenant = () => {
      asked.open()
      return built
    }
    const { app, ends } = probedApp({ configureTenant })
    app.post('/', () => 'ok')
    const client = await dial(app)
    client.send('POST', '/', 'acme', '{}')
    await asked
    await client.leave()
    built.open({})
    await ends([])
  })

  it('with requests pipelined behind a slow one, no lease is left', async () => {
    const { app, ends } = probedApp()
    const finish = gate()
    app.get('/', () => finish)
    const client = await dial(app)
    for (let count = 0; count < 12; count++) client.send('GET', '/', 'acme')
    await until(() => expect(app.tenancy.stats().leases).toBe(12))
    await client.leave()
    finish.open('ok')
    await ends([])
  })

  it.each([
    ['a stream', (reply, stream) => reply.send(stream)],
    ['a hijacked reply', (reply, stream) => void stream.pipe(reply.hijack().raw)],
  ])('during %s that never ends, the scope is disposed', async (_name, send) => {
    const { app, events, use, ends } = probedApp()
    app.get('/', async (request, reply) => {
      use(request, 'handler')
      const stream = new PassThrough()
      stream.write('first')
      return send(reply, stream)
    })
    const client = await dial(app)
    client.send('GET', '/', 'acme')
    await until(() => expect(client.received()).toContain('first'))
    expect(events).not.toContain('disposed')
    await client.leave()
    await ends(['built', 'handler', 'disposed'])
  })

  it('a handler that never replies is given up on at the drain deadline', async () => {
    const { app, events, use, ends } = probedApp({ drainTimeoutMs: 20 })
    app.get('/', (request) => void use(request, 'handler'))
    const client = await dial(app)
    client.send('GET', '/', 'acme')
    await until(() => expect(events).toContain('handler'))
    await client.leave()
    await ends(['built', 'handler', 'disposed'])
  })

  it('an HTTP/2 stream, the scope waits for the handler', async () => {
    const { app, events, use, ends } = probedApp({}, { http2: true })
    const [left, finish] = [gate(), gate()]
    app.get('/', (request, reply) => {
      use(request, 'start')
      reply.raw.once('close', left.open)
      return finish.then(() => use(request, 'end'))
    })
    const session = connect(await app.listen({ host: '127.0.0.1', port: 0 }))
    const stream = session.request({ ':path': '/', ':authority': 'acme.example.com' })
    await until(() => expect(events).toContain('start'))
    stream.close(8)
    await left
    await turn()
    finish.open()
    await ends(['built', 'start', 'end', 'disposed'])
    session.close()
  })
})

describe('request.diScope', () => {
  it("never shows one tenant another's instances, in sequence or at once", async () => {
    let count = 0
    const services = { mailer: perTenant(asFunction(({ tenant }) => `${tenant.id} ${++count}`)) }
    const app = await makeApp({ services, verify: false })
    app.get('/', (request) => turn().then(() => request.diScope.cradle.mailer))
    const ask = async (id) => (await app.inject({ url: '/', headers: as(id) })).body
    const expected = ['acme 1', 'globex 2', 'acme 1']
    expect([await ask('acme'), await ask('globex'), await ask('acme')]).toEqual(expected)
    expect(await Promise.all(['acme', 'globex', 'acme'].map(ask))).toEqual(expected)
  })

  it('throws once it is disposed, and so does a kept scope', async () => {
    const app = await makeApp()
    let kept
    app.get('/', (request, reply) => {
      kept = { request, scope: request.diScope }
      return [kept.scope.cradle.request === request, kept.scope.cradle.reply === reply]
    })
    expect((await app.inject({ url: '/', headers: as('acme') })).json()).toEqual([true, true])
    await turn()
    expect(() => kept.request.diScope).toThrow(expect.objectContaining({ code: 'SCOPE_CLOSED' }))
    expect(() => kept.scope.cradle.tenant).toThrow(/Container has been disposed/)
  })

  it('is a scope of the root where there is no tenant', async () => {
    const app = await makeApp({ services: { clock: asValue('tick') } })
    app.get('/:name', { config: { tenant: false } }, (request) => request.diScope.resolve(request.params.name))
    expect((await app.inject({ url: '/clock', headers: as('acme') })).body).toBe('tick')
    expect((await app.inject({ url: '/db', headers: as('acme') })).json().code).toBe('NO_CURRENT_TENANT')
  })

  it('keeps what a hook registered before the tenant was known', async () => {
    const events = []
    const services = { user: fromRequest(), probe: probe(events) }
    const app = await makeApp({ services, identifyHook: 'preHandler', verify: false })
    app.addHook('onRequest', async (request) => void request.diScope.register({ user: asValue('ada') }).cradle.probe)
    app.get('/', ({ diScope: { cradle } }) => `${cradle.user} at ${cradle.tenant.id}`)
    expect((await app.inject({ url: '/', headers: as('acme') })).body).toBe('ada at acme')
    await until(() => expect(events).toEqual(['built', 'disposed']))
  })

  it('starts a lazy thenable that the handler returns just once', async () => {
    const app = await makeApp()
    let runs = 0
    // biome-ignore lint/suspicious/noThenProperty: a drizzle query is one
    app.get('/', () => ({ then: (resolve) => resolve(++runs) }))
    await app.inject({ url: '/', headers: as('acme') })
    expect(runs).toBe(1)
  })
})

describe('closing the app', () => {
  it('lets a request finish, and does not wait for its kept-alive socket', async () => {
    const { app, events, use } = probedApp({ drainTimeoutMs: 60_000 })
    const finish = gate()
    app.addHook('preClose', async () => void setImmediate(finish.open))
    app.get('/', (request) => use(request, 'start') && finish.then(() => use(request, 'end')))
    const client = await dial(app)
    client.send('GET', '/', 'acme')
    await until(() => expect(events).toContain('start'))
    await app.close()
    expect(events).toEqual(['built', 'start', 'end', 'disposed'])
  })

  it('ends an endless stream at the drain deadline', async () => {
    const { app, events, use } = probedApp({ drainTimeoutMs: 30 })
    app.get('/', (request, reply) => void (use(request, 'handler') && reply.hijack().raw.write('first')))
    const client = await dial(app)
    client.send('GET', '/', 'acme')
    await until(() => expect(client.received()).toContain('first'))
    await Promise.all([app.close(), once(client.socket, 'close')])
    expect(events).toEqual(['built', 'handler', 'disposed'])
  })

  it('closes a ready tenancy, and refuses options that it would ignore', async () => {
    const tenancy = createTenancy({ config: configOf() })
    await expect(makeApp({ tenancy })).rejects.toThrow('"config" would be ignored')
    const app = await makeApp({ tenancy, config: undefined })
    expect(app.tenancy).toBe(tenancy)
    await app.close()
    await expect(tenancy.run('acme', () => {})).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })
  })
})
