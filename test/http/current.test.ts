import { asFunction } from 'awilix'
import tenantry from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { as, bareApp, configOf, dial, gate, makeApp } from '../support/app.js'
import { until } from '../support/until.js'

const currentId = (app) => app.tenancy.current()?.tenant.id ?? 'none'

describe('tenancy.current and tenancy.resolve', () => {
  it('are right in every hook, the handler and the error handler, after a body that arrives late', async () => {
    const app = await makeApp({ services: { token: asFunction(() => ({})).scoped() } })
    const seen = []
    const look = (where, request) => {
      expect(app.tenancy.resolve('token')).toBe(request.diScope.cradle.token)
      expect(app.tenancy.current().scope).toBe(request.diScope)
      seen.push(`${where} ${currentId(app)}`)
    }
    const hooks = ['onRequest', 'preParsing', 'preValidation', 'preHandler']
    const later = ['preSerialization', 'onSend', 'onResponse']
    for (const name of [...hooks, 'onError', ...later]) app.addHook(name, async (request) => look(name, request))
    app.setErrorHandler(async (_error, request) => look('errorHandler', request) ?? {})
    app.post('/', async (request) => {
      look('handler', request)
      throw new Error('failed')
    })
    const client = await dial(app)
    client.send('POST', '/', 'acme', '{', 2)
    await until(() => expect(seen).toContain('preParsing acme'))
    client.socket.write('}')
    const expected = [...hooks, 'handler', 'onError', 'errorHandler', ...later].map((name) => `${name} acme`)
    await until(() => expect(seen).toEqual(expected))
  })

  it('never give the previous tenant on a kept-alive socket', async () => {
    const app = bareApp()
    const ahead = new Set()
    app.addHook('onRequest', async () => void ahead.add(currentId(app)))
    await app.register(tenantry, { config: configOf() })
    app.post('/', async () => `<${currentId(app)}>`)
    app.post('/none', { config: { tenant: false } }, async () => `<${currentId(app)}>`)
    const client = await dial(app)
    const round = ['acme', 'none', 'globex', 'none']
    const answers = () => [...client.received().matchAll(/<(\w+)>/g)].map((match) => match[1])
    for (let rounds = 1; rounds <= 3; rounds++) {
      for (const id of round) client.send('POST', id === 'none' ? '/none' : '/', id, '{}')
      await until(() => expect(answers()).toEqual(Array(rounds).fill(round).flat()))
    }
    expect([...ahead]).toEqual(['none'])
  })

  it("are right when a shared client calls a hook's done from another tenant's request", async () => {
    const app = await makeApp()
    const queued = gate()
    app.get('/wait', { preHandler: (_request, _reply, done) => queued.open(done) }, () => currentId(app))
    app.get('/flush', async () => (await queued)())
    const [waiting] = await Promise.all([
      app.inject({ url: '/wait', headers: as('acme') }),
      app.inject({ url: '/flush', headers: as('globex') }),
    ])
    expect(waiting.body).toBe('acme')
  })

  it("give no tenant to a request that is injected from a tenant's handler", async () => {
    const app = await makeApp()
    app.get('/inner', { config: { tenant: false } }, () => app.tenancy.resolve('tenant'))
    app.get('/', async () => (await app.inject({ url: '/inner' })).json().code)
    expect((await app.inject({ url: '/', headers: as('acme') })).body).toBe('NO_CURRENT_TENANT')
  })

  it('refuse work that outlives its request, unless it goes through tenancy.run', async () => {
    const app = await makeApp()
    const over = gate()
    let late
    app.get('/', () => {
      const straggler = over.then(() => [app.tenancy.current(), app.tenancy.resolve('tenant')])
      const job = app.tenancy.run('acme', () => over.then(() => app.tenancy.resolve('tenant').id))
      late = Promise.allSettled([straggler, job])
      return 'ok'
    })
    await app.inject({ url: '/', headers: as('acme') })
    await until(() => expect(app.tenancy.stats().leases).toBe(1))
    over.open()
    expect(await late).toMatchObject([{ reason: { code: 'SCOPE_CLOSED' } }, { value: 'acme' }])
  })

  it('share nothing between two apps in one process', async () => {
    const [one, other] = [await makeApp(), await makeApp()]
    one.get('/', () => [currentId(one), currentId(other)])
    expect((await one.inject({ url: '/', headers: as('acme') })).json()).toEqual(['acme', 'none'])
  })
})
