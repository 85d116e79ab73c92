import { once } from 'node:events'
import { createServer } from 'node:net'
import { asFunction, asValue } from 'awilix'
import { fromRequest, perTenant } from 'fastify-tenantry'
import { describe, expect, it, onTestFinished } from 'vitest'
import { configOf, makeApp, makeTenancy } from '../support/app.js'

const needs = (...names) => asFunction((cradle) => names.map((name) => cradle[name]))
const summary = (report) => report.problems.map(({ kind, path }) => `${kind}: ${path.join(' -> ')}`).sort()
const verify = (services, rest = {}) => makeTenancy({ services, ...rest }).verify()

describe('verify', () => {
  it('reports every violation, missing name and cycle together', async () => {
    const report = await verify({
      reports: needs('db', 'notes', 'clok', 'ledger').singleton(),
      clock: asValue(1),
      notes: needs('tags').scoped(),
      tags: needs('notes').scoped(),
      link: perTenant(asFunction(async ({ vault, region }) => [vault, region])),
    })
    expect(summary(report)).toEqual([
      'cycle: notes -> tags -> notes',
      'lifetime: reports -> db',
      'lifetime: reports -> notes',
      'missing: link -> region',
      'missing: link -> vault',
      'missing: reports -> clok',
      'missing: reports -> ledger',
    ])
    expect(report.ok).toBe(false)
    expect(report.problems.map((problem) => problem.message).join()).toContain('Did you mean "clock"?')
  })

  it('keeps an app from becoming ready, with what was registered after the plugin', async () => {
    const app = await makeApp()
    app.diContainer.register({ late: needs('nothing').scoped() })
    const error = await app.ready().catch((thrown) => thrown)
    expect([error.code, summary(error.report)]).toEqual(['CONFIG_INVALID', ['missing: late -> nothing']])
  })

  it('reports what needs the live request as unchecked, and still checks the rest of it', async () => {
    const report = await verify({
      user: fromRequest(),
      url: asFunction(({ request }) => new URL(request.url)).scoped(),
      byKind: asFunction((cradle) => cradle[`${cradle.request.params.kind}Handler`]).scoped(),
      audit: asFunction(({ user, nothing }) => [user.name.trim(), nothing]).scoped(),
    })
    expect(report.unchecked.map((each) => each.name)).toEqual(['url', 'byKind', 'audit'])
    expect(summary(report)).toEqual(['missing: audit -> nothing'])
  })

  it('accepts optional dependencies, and a constructor that throws', async () => {
    const caught = (cradle) => {
      try {
        return cradle.metrics
      } catch {
        return undefined
      }
    }
    const report = await verify({
      caught: asFunction(caught).singleton(),
      classic: asFunction((metrics = undefined) => metrics)
        .classic()
        .singleton(),
      picky: perTenant(asFunction(({ connectionString }) => JSON.parse(`[]${connectionString}`))),
      loud: perTenant(asFunction(({ connectionString }) => Promise.reject(new Error(connectionString)))),
    })
    expect([report.ok, report.unchecked.map((each) => each.name)]).toEqual([true, ['picky', 'loud']])
    expect(JSON.stringify(report)).not.toContain('secret')
  })

  it('builds and disposes each service once, keeps none, and connects to nothing', async () => {
    let connections = 0
    const server = createServer((socket) => ++connections && socket.destroy()).listen(0, '127.0.0.1')
    onTestFinished(() => void server.close())
    await once(server, 'listening')
    const events = []
    const service = (name, build) =>
      asFunction((cradle) => events.push(`build ${name}`) && build(cradle)).disposer(() =>
        events.push(`dispose ${name}`),
      )
    const tenancy = makeTenancy({
      config: { tenants: [{ id: 'acme', connectionString: `postgres://app@127.0.0.1:${server.address().port}/a` }] },
      services: {
        cache: perTenant(service('cache', ({ db, clock }) => db.execute('select 1').then(() => clock))),
        clock: service('clock', ({ tenancy }) => void tenancy.run('acme', () => events.push('job'))).singleton(),
      },
    })
    await tenancy.start()
    expect(events).toEqual(['build cache', 'build clock', 'dispose cache', 'dispose clock'])
    expect([connections, tenancy.stats().cachedTenants, tenancy.stats().servers]).toEqual([0, 0, []])
  })

  it("checks the first active tenant's overrides, or everyone's", async () => {
    const options = {
      config: configOf([{ id: 'off', status: 'suspended' }, { id: 'acme' }, { id: 'globex' }]),
      configureTenant: ({ id }) => (id === 'acme' ? {} : { mailer: needs('request').singleton() }),
    }
    await makeTenancy(options).start()
    await expect(makeTenancy({ ...options, verify: 'all' }).start()).rejects.toMatchObject({
      report: { problems: [{ tenantId: 'globex', path: ['mailer', 'request'] }] },
    })
  })

  it('checks a registration that the first tenant overrides', async () => {
    const report = await verify(
      { mailer: perTenant(needs('request')) },
      { configureTenant: () => ({ mailer: asValue(1) }) },
    )
    expect(summary(report)).toEqual(['lifetime: mailer -> request'])
  })

  it('checks lifetimes when there is no tenant yet', async () => {
    const services = { leak: needs('db').singleton(), notes: needs('added').scoped() }
    const report = await verify(services, { config: configOf([]), configureTenant: () => ({ added: asValue(1) }) })
    expect(summary(report)).toEqual(['lifetime: leak -> db'])
  })

  it('checks lifetimes, and no more, while the store is down', async () => {
    const down = () => Promise.reject(new Error('down'))
    const options = { config: {}, store: { byId: down, byHost: down, list: down } }
    await makeTenancy(options).start()
    expect(summary(await verify({ leak: needs('db').singleton() }, options))).toEqual(['lifetime: leak -> db'])
  })

  it('starts despite a configureTenant that fails, but not with one that takes a built-in name', async () => {
    await makeTenancy({ configureTenant: () => Promise.reject(new Error('vault down')) }).start()
    await expect(makeTenancy({ configureTenant: () => ({ db: asValue(1) }) }).start()).rejects.toThrow(
      '"db", but a built-in name',
    )
  })

  it('draws the graph by lifetime, with violations marked and names kept as text', async () => {
    const report = await verify({ 'a"b': needs('db').singleton(), notes: needs('db').scoped() })
    expect(report.toMermaid()).toBe(`flowchart LR
  subgraph scoped["Request or job"]
    n2["notes"]
  end
  subgraph tenant["Tenant"]
    n1["db"]
  end
  subgraph singleton["Process"]
    n0["a#34;b"]
  end
  n0 ==>|lifetime violation| n1
  n2 --> n1
  linkStyle 0 stroke:#d1242f,color:#d1242f
`)
  })
})
