import { AsyncLocalStorage } from 'node:async_hooks'
import { aliasTo, asClass, asFunction, asValue, createContainer } from 'awilix'
import { createTenancy, perTenant } from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { configOf, gate, makeTenancy } from '../support/app.js'

const fresh = () => asFunction(() => ({}))
const needs = (name, options = {}) => asFunction((cradle) => ({ got: cradle[name] }), options)
const resolveAs = (tenancy, id, name) => tenancy.run(id, (scope) => scope.resolve(name))
const unverified = (services, rest = {}) => makeTenancy({ services, verify: false, ...rest })

describe('lifetimes', () => {
  it('gives one singleton a process, one tenant service a tenant, and one scoped service a scope', async () => {
    const tenancy = makeTenancy({
      services: { one: fresh().singleton(), each: perTenant(fresh()), scoped: fresh().scoped() },
      configureTenant: async () => ({ own: fresh().singleton() }),
    })
    const all = []
    for (const id of ['acme', 'globex', 'acme']) {
      all.push(await tenancy.run(id, ({ cradle: { one, each, own, scoped, db } }) => ({ one, each, own, scoped, db })))
    }
    const distinct = (name) => new Set(all.map((cradle) => cradle[name])).size
    expect(['one', 'each', 'own', 'db', 'scoped'].map(distinct)).toEqual([1, 2, 2, 2, 3])
  })

  it("gives each tenant its own connection string, also in a scope made from the job's", async () => {
    const url = await makeTenancy().run('globex', (scope) => scope.createScope().cradle.connectionString)
    expect(url).toBe('postgres://app:secret@unused.invalid/globex')
  })

  it("builds a singleton from the root, whatever the first caller's tenant overrides", async () => {
    const tenancy = makeTenancy({
      services: { clock: asValue('root'), report: needs('clock').singleton() },
      configureTenant: () => ({ clock: needs('report').singleton() }),
    })
    expect(await resolveAs(tenancy, 'acme', 'clock')).toEqual({ got: { got: 'root' } })
  })

  it("builds long-lived services outside the first caller's async context", async () => {
    const other = new AsyncLocalStorage()
    const later = ({ tenancy }) =>
      new Promise((resolve) => setImmediate(() => resolve([tenancy.current(), other.getStore()])))
    const tenancy = unverified({ one: asFunction(later).singleton(), each: perTenant(asFunction(later)) })
    for (const name of ['one', 'each']) {
      expect(await other.run('caller', () => resolveAs(tenancy, 'acme', name))).toEqual([undefined, undefined])
    }
  })

  it("tries a tenant factory's rejected promise again, and keeps a fulfilled one", async () => {
    let calls = 0
    const tenancy = unverified({
      link: perTenant(asFunction(async () => (++calls > 1 ? calls : Promise.reject('no')))),
    })
    await expect(resolveAs(tenancy, 'acme', 'link')).rejects.toBe('no')
    expect([await resolveAs(tenancy, 'acme', 'link'), await resolveAs(tenancy, 'acme', 'link')]).toEqual([2, 2])
  })

  it('disposes request, tenant and root in turn, dependents first, past a disposer that throws', async () => {
    const order = []
    const record = (name) => async () => {
      await new Promise(setImmediate)
      order.push(name)
      if (name === 'repo' || name === 'mailer') throw new Error(`${name} failed`)
    }
    const tenancy = unverified({
      clock: fresh().singleton().disposer(record('clock')),
      smtp: perTenant(needs('clock').disposer(record('smtp'))),
      mailer: perTenant(needs('smtp')).disposer(record('mailer')),
      repo: needs('mailer').scoped().disposer(record('repo')),
      notes: needs('repo').scoped().disposer(record('notes')),
    })
    await resolveAs(tenancy, 'acme', 'notes')
    await Promise.all([tenancy.close(), tenancy.close()])
    expect(order).toEqual(['notes', 'repo', 'mailer', 'smtp', 'clock'])
    expect(tenancy.lines.map((line) => [line.err.message, line.tenantId])).toEqual([
      ['repo failed', 'acme'],
      ['mailer failed', 'acme'],
    ])
  })

  it("refuses a tenant service's kept cradle once its container is disposed", async () => {
    const tenancy = unverified({ lazy: perTenant(asFunction((cradle) => () => cradle.db)) })
    const lazy = await resolveAs(tenancy, 'acme', 'lazy')
    await tenancy.evict('acme')
    expect(lazy).toThrow(expect.objectContaining({ code: 'SCOPE_CLOSED' }))
  })
})

describe('a longer-lived service that reaches a shorter-lived one', () => {
  class Classic {
    constructor(scoped) {
      this.scoped = scoped
    }
  }
  const shared = {
    scoped: fresh().scoped(),
    transient: fresh(),
    repo: needs('db'),
    safe: needs('scoped', { isLeakSafe: true }),
    alias: aliasTo('tenant'),
  }
  const cases = [
    ['directly', needs('db').singleton(), 'it -> db', 'perTenant()'],
    ['from the tenant', perTenant(needs('scoped')), 'it -> scoped', '.scoped()'],
    ['for the request', perTenant(needs('request')), 'it -> request', '.scoped()'],
    ['through a transient', needs('repo').singleton(), 'it -> repo -> db', 'tenancy.resolve("repo")'],
    ['through isLeakSafe', perTenant(needs('safe')), 'it -> safe -> scoped', 'tenancy.resolve("safe")'],
    ['through an alias', needs('alias').singleton(), 'it -> alias -> tenant', 'perTenant()'],
    ['in CLASSIC mode', asClass(Classic).classic().singleton(), 'it -> scoped', '.scoped()'],
    [
      'in inject()',
      fresh()
        .inject((container) => ({ db: container.resolve('db') }))
        .singleton(),
      'it -> db',
      'perTenant()',
    ],
    [
      'in build()',
      fresh()
        .inject((container) => container.build(({ db }) => ({ db })))
        .singleton(),
      'it -> db',
      'perTenant()',
    ],
    ['that configureTenant adds', needs('added').singleton(), 'it -> added', 'perTenant()'],
    ['that is transient', needs('transient').scoped(), 'it -> transient', 'isLeakSafe'],
  ]
  const configureTenant = () => ({ added: asValue(1) })

  it.each(cases)('%s is refused when it resolves, and by start', async (_how, resolver, path, fix) => {
    const options = { services: { ...shared, it: resolver }, configureTenant }
    const errors = await Promise.all([
      resolveAs(makeTenancy({ ...options, verify: false }), 'acme', 'it').catch((error) => error),
      makeTenancy(options)
        .start()
        .catch((error) => error),
    ])
    for (const error of errors) {
      expect(error.code).toBe('LIFETIME_VIOLATION')
      expect(error.message).toContain(`(${path})`)
      expect(error.message).toContain(fix)
    }
  })

  it.each([
    ['db', (resolver) => resolver.singleton()],
    ['scoped', (resolver) => resolver.singleton()],
    ['scoped', perTenant],
  ])('is refused when a kept cradle asks for %s', async (name, lifetime) => {
    const tenancy = makeTenancy({ services: { ...shared, it: lifetime(asFunction((cradle) => () => cradle[name])) } })
    await expect(tenancy.run('acme', (scope) => scope.cradle.it())).rejects.toMatchObject({
      code: 'LIFETIME_VIOLATION',
      message: expect.stringContaining(`(it -> ${name})`),
    })
  })

  it('names a cycle among long-lived services', async () => {
    const tenancy = unverified({ a: perTenant(needs('b')), b: perTenant(needs('a')) })
    await expect(resolveAs(tenancy, 'acme', 'a')).rejects.toThrow(/Cyclic[\s\S]*a -> b -> a/)
  })
})

describe("an application's own container", () => {
  it('becomes the root, loadModules and later registrations included', async () => {
    const container = createContainer({ strict: true }).register({ scoped: fresh().scoped() })
    const load = (pattern, resolverOptions) =>
      container.loadModules([pattern], { cwd: import.meta.dirname, esModules: true, resolverOptions })
    await load('modules/greeting.js', { lifetime: 'SINGLETON' })
    const greeting = container.cradle.greeting
    const tenancy = makeTenancy({ container })
    await load('modules/greeter.js', { register: (factory) => perTenant(asFunction(factory)) })

    expect(await resolveAs(tenancy, 'acme', 'greeting')).toBe(greeting)
    expect(await resolveAs(tenancy, 'acme', 'greeter')).toBe('Hello, acme')
    expect(await resolveAs(tenancy, 'globex', 'greeter')).toBe('Hello, globex')
    expect(() => container.cradle.scoped).toThrow(/asked of the root container/)
    container.register('leak', needs('greeter').singleton())
    await expect(resolveAs(tenancy, 'acme', 'leak')).rejects.toMatchObject({ code: 'LIFETIME_VIOLATION' })
  })

  it.each([
    [{ container: createContainer() }, 'must be strict'],
    [{ container: createContainer({ strict: true }).createScope() }, 'is a scope'],
    [{ container: createContainer({ strict: true }).register({ db: asValue(1) }) }, '"db", but a built-in name'],
    [{ services: { tenant: asValue(1), reply: asValue(1) } }, '"tenant", "reply", but a built-in name'],
    [{ services: { clock: class {} } }, '"clock" is not an awilix resolver'],
    [{ verify: true }, `"verify" must be 'first', 'all' or false`],
    [{ service: {} }, 'Did you mean "services"?'],
  ])('refuses unfit options: %#', (options, message) => {
    expect(() => createTenancy({ config: configOf(), ...options })).toThrow(
      expect.objectContaining({ code: 'CONFIG_INVALID', message: expect.stringContaining(message) }),
    )
  })

  it('is not shared between two tenancies', () => {
    const container = createContainer({ strict: true })
    makeTenancy({ container })
    expect(() => makeTenancy({ container })).toThrow('already the root of a tenancy')
  })
})

describe('building a tenant container', () => {
  it('happens once however many wait', async () => {
    const [asked, ready] = [[], gate()]
    const tenancy = unverified({}, { configureTenant: (tenant) => asked.push(tenant.id) && ready })
    const waiting = Promise.all(Array.from({ length: 20 }, () => resolveAs(tenancy, 'acme', 'added')))
    await expect.poll(() => tenancy.stats().leases).toBe(20)
    ready.open({ added: fresh().singleton() })
    expect([new Set(await waiting).size, asked]).toEqual([1, ['acme']])
  })

  it('fails with 503 for that tenant alone, and is tried again after a back-off', async () => {
    let attempts = 0
    const configureTenant = ({ id }) =>
      id === 'acme' && ++attempts === 1 ? Promise.reject(new Error('vault down')) : {}
    const tenancy = unverified({}, { configureTenant })
    const refusal = { code: 'TENANT_UNAVAILABLE', statusCode: 503, message: expect.not.stringContaining('vault') }
    const first = resolveAs(tenancy, 'acme', 'tenant').catch((error) => error)
    const second = first.then(() => resolveAs(tenancy, 'acme', 'tenant')).catch((error) => error)
    expect([await first, await second, attempts]).toMatchObject([refusal, refusal, 1])
    expect(tenancy.lines).toMatchObject([{ tenantId: 'acme', err: { message: 'vault down' } }])
    expect((await resolveAs(tenancy, 'globex', 'tenant')).id).toBe('globex')
    await expect.poll(() => resolveAs(tenancy, 'acme', 'tenant'), { timeout: 5000 }).toMatchObject({ id: 'acme' })
    expect([attempts, tenancy.stats().leases]).toEqual([2, 0])
  })
})
