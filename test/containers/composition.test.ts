import { asClass, asFunction, asValue, createContainer } from 'awilix'
import { addToCollection, asCollection, asLogger, bySetting, decorate, intercept, perTenant } from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { as, configOf, makeApp, makeTenancy } from '../support/app.js'

const resolveAs = (tenancy, id, name) => tenancy.run(id, (scope) => scope.resolve(name))
const named = (name) => asFunction(() => ({ name }))
const needs = (name) => asFunction((cradle) => cradle[name])
const onlyFor = (id, overrides) => (tenant) => (tenant.id === id ? overrides : {})
const kinds = async (options) => (await makeTenancy(options).verify()).problems.map((problem) => problem.kind)

describe('collections', () => {
  const exporters = asCollection([named('csv').singleton(), perTenant(named('pdf')), named('zip').scoped()])

  it('resolve in order, each member with its own lifetime', async () => {
    const tenancy = makeTenancy({ services: { exporters } })
    const lists = []
    for (const id of ['acme', 'globex', 'acme']) lists.push(await resolveAs(tenancy, id, 'exporters'))
    expect(lists[0].map((each) => each.name)).toEqual(['csv', 'pdf', 'zip'])
    expect([0, 1, 2].map((index) => new Set(lists.map((list) => list[index])).size)).toEqual([1, 2, 3])
  })

  it('can be added to or replaced by a tenant', async () => {
    const tenancy = makeTenancy({
      config: configOf([{ id: 'adds' }, { id: 'replaces' }, { id: 'plain' }]),
      services: { exporters },
      configureTenant: ({ id }) => ({
        exporters: { adds: addToCollection, replaces: asCollection }[id]?.([named('xlsx').singleton()]),
      }),
    })
    const names = async (id) => (await resolveAs(tenancy, id, 'exporters')).map((each) => each.name).join()
    expect([await names('adds'), await names('replaces'), await names('plain')]).toEqual([
      'csv,pdf,zip,xlsx',
      'xlsx',
      'csv,pdf,zip',
    ])
  })

  it('come under the lifetime checks', async () => {
    const report = await makeTenancy({ services: { exporters, all: perTenant(needs('exporters')) } }).verify()
    expect(report.problems.map((problem) => problem.path)).toEqual([['all', 'exporters', 'exporters[2]']])
  })

  it('give members with no lifetime that of perTenant', async () => {
    const tenancy = makeTenancy({ services: { list: perTenant(asCollection([named('a')])) } })
    expect((await resolveAs(tenancy, 'acme', 'list'))[0]).toBe((await resolveAs(tenancy, 'acme', 'list'))[0])
  })

  it('refuse an addition to nothing', async () => {
    const tenancy = makeTenancy({ configureTenant: () => ({ exporters: addToCollection([]) }) })
    await expect(tenancy.start()).rejects.toThrow('nothing is registered under that name')
  })
})

describe('decorators', () => {
  const tag = (name) => (inner) => ({ name: `${name}(${inner.name})`, inner })

  it('stack, keep the lifetime, and dispose the unwrapped instance once', async () => {
    const disposed = []
    const prices = perTenant(named('prices').disposer((instance) => disposed.push(instance.name)))
    const tenancy = makeTenancy({
      services: { prices: decorate(decorate(prices, tag('cached')), tag('timed')) },
      configureTenant: onlyFor('acme', { prices: decorate(decorate(tag('discounted')), tag('audited')) }),
      verify: false,
    })
    const acme = await resolveAs(tenancy, 'acme', 'prices')
    expect(acme.name).toBe('audited(discounted(timed(cached(prices))))')
    expect(await resolveAs(tenancy, 'acme', 'prices')).toBe(acme)
    expect((await resolveAs(tenancy, 'globex', 'prices')).name).toBe('timed(cached(prices))')
    await tenancy.close()
    expect(disposed).toEqual(['prices', 'prices'])
  })

  it("wrap the process's singleton for one tenant, without a second instance or an early disposal", async () => {
    let disposals = 0
    const tenancy = makeTenancy({
      services: {
        clock: named('clock')
          .singleton()
          .disposer(() => disposals++),
      },
      configureTenant: onlyFor('acme', { clock: decorate((inner, { tenant }) => tag(tenant.id)(inner)) }),
      verify: false,
    })
    const acme = await resolveAs(tenancy, 'acme', 'clock')
    expect(acme.name).toBe('acme(clock)')
    expect(await resolveAs(tenancy, 'globex', 'clock')).toBe(acme.inner)
    await tenancy.evict('acme')
    expect(disposals).toBe(0)
    await tenancy.close()
    expect(disposals).toBe(1)
  })

  it("wrap a registration of the application's own container", async () => {
    const container = createContainer({ strict: true }).register({ clock: named('clock').singleton() })
    const tenancy = makeTenancy({ container, services: { clock: decorate(tag('timed')) } })
    expect((await resolveAs(tenancy, 'acme', 'clock')).name).toBe('timed(clock)')
  })

  it('come under the lifetime checks', async () => {
    const clock = decorate(named('clock').singleton(), (_inner, { db }) => db)
    expect(await kinds({ services: { clock } })).toEqual(['lifetime'])
  })
})

describe('intercept', () => {
  class Counter {
    #count = 0
    get count() {
      return this.#count
    }
    async add(amount) {
      this.#count += amount
      return this.#count
    }
    reset() {
      this.#count = 0
      return this
    }
  }

  it('works with #private fields, getters, async and chained methods', async () => {
    const calls = []
    const counter = intercept(asClass(Counter).scoped(), (call, { tenant }) => {
      calls.push(`${tenant.id} ${call.service}.${call.method}(${call.args})`)
      return call.proceed(call.args.map((amount) => amount * 10))
    })
    const instance = await makeTenancy({ services: { counter } }).run('acme', async ({ cradle }) => {
      expect(await cradle.counter.reset().add(2)).toBe(20)
      return cradle.counter
    })
    expect([instance.count, instance instanceof Counter, instance.add]).toEqual([20, true, instance.add])
    expect(calls).toEqual(['acme counter.reset()', 'acme counter.add(2)'])
  })

  it("works for one tenant, on a frozen object from an async factory, and passes the method's error on", async () => {
    const link = perTenant(asFunction(async () => Object.freeze({ send: () => Promise.reject('down') })))
    const tenancy = makeTenancy({
      services: { link },
      configureTenant: onlyFor('acme', {
        link: intercept((call) => call.proceed().catch((error) => `caught ${error}`)),
      }),
    })
    const send = (id) => tenancy.run(id, async ({ cradle }) => (await cradle.link).send())
    expect(await send('acme')).toBe('caught down')
    await expect(send('globex')).rejects.toBe('down')
  })
})

describe('bySetting', () => {
  const config = configOf([
    { id: 'acme', settings: { storage: 'disk' } },
    { id: 'globex', settings: { storage: 's3' } },
    { id: 'typo', settings: { storage: 'toString' } },
    { id: 'unset' },
  ])
  const choices = { disk: perTenant(named('disk')), s3: perTenant(needs('bucket')) }
  const configureTenant = onlyFor('globex', { bucket: asValue({ name: 'bucket' }) })

  it("chooses by the tenant's setting, and lists the known keys for an unknown one", async () => {
    const tenancy = makeTenancy({ config, configureTenant, services: { storage: bySetting('storage', choices) } })
    expect((await resolveAs(tenancy, 'acme', 'storage')).name).toBe('disk')
    expect((await resolveAs(tenancy, 'globex', 'storage')).name).toBe('bucket')
    await expect(resolveAs(tenancy, 'typo', 'storage')).rejects.toThrow(/"toString" for tenant "typo".*"disk", "s3"/)
    const { problems } = await tenancy.verify({ tenants: 'all' })
    expect(problems.map(({ kind, tenantId }) => `${kind} ${tenantId}`)).toEqual(['config typo', 'config unset'])
  })

  it('uses the default only when the setting is absent', async () => {
    const tenancy = makeTenancy({ config, services: { storage: bySetting('storage', choices, { default: 'disk' }) } })
    expect((await resolveAs(tenancy, 'unset', 'storage')).name).toBe('disk')
    await expect(resolveAs(tenancy, 'typo', 'storage')).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  })

  it('is refused to a singleton', async () => {
    const services = { storage: bySetting('storage', { disk: asValue(1) }), backup: needs('storage').singleton() }
    expect(await kinds({ config, services })).toEqual(['lifetime'])
  })
})

describe('asLogger', () => {
  const talker = () =>
    asFunction(
      ({ log }) =>
        (text) =>
          log.info(text),
    )
  const services = { log: asLogger(), one: talker().singleton(), each: perTenant(talker()), scoped: talker().scoped() }
  const said = (lines, text) => lines.filter((line) => line.msg === text).map((line) => [line.tenantId, line.reqId])

  it("carries the ids of the tenant and the request that is being served, never the first caller's", async () => {
    const app = await makeApp({ services })
    app.get('/', ({ diScope }) => ['one', 'each', 'scoped'].map((name) => diScope.resolve(name)(name)))
    for (const id of ['acme', 'globex', 'acme']) await app.inject({ url: '/', headers: as(id) })
    for (const name of ['one', 'each', 'scoped']) {
      expect(said(app.lines, name)).toEqual([
        ['acme', 'req-1'],
        ['globex', 'req-2'],
        ['acme', 'req-3'],
      ])
    }
  })

  it("keeps a tenant service's own id outside its requests", async () => {
    const tenancy = makeTenancy({ services })
    const each = await resolveAs(tenancy, 'acme', 'each')
    await tenancy.run('globex', ({ cradle }) => [each('kept'), cradle.scoped('job')])
    expect([said(tenancy.lines, 'kept'), said(tenancy.lines, 'job')]).toEqual([
      [['acme', undefined]],
      [['globex', undefined]],
    ])
  })
})
