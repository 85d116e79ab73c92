import { asFunction, asValue, createContainer } from 'awilix'
import { AwilixManager } from 'awilix-manager'
import { asCollection, bySetting, decorate, perTenant } from 'fastify-tenantry'
import { withOverrides } from 'fastify-tenantry/testing'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { as, configOf, gate, makeApp, makeTenancy } from '../support/app.js'
import { seededRandom } from '../support/random.js'

const ON = { asyncInit: true, asyncDispose: true, eagerInject: true }
const BOTH = { asyncInit: true, asyncDispose: true }
const turn = () => new Promise(setImmediate)

/** A singleton that writes its life to `events`. */
function recorder(events, name, options = BOTH, init = turn) {
  const method = (what, work) => async (given) => {
    events.push(`${what} ${name}${given ? ` with ${given.marker}` : ''}`)
    await work(given)
  }
  const make = () => ({
    asyncInit: method('init', init),
    asyncDispose: method('dispose', turn),
    open: method('open', turn),
    shut: method('shut', turn),
  })
  return asFunction(make, options).singleton()
}

function setUp(services, options = {}) {
  return makeTenancy({ ...ON, verify: false, services: { marker: asValue('cradle'), ...services }, ...options })
}

const lifeOf = (events) => events.map((event) => event.replace(' with cradle', ''))

describe('asyncInit, asyncDispose and eagerInject', () => {
  function randomServices(seed, events) {
    const { pick } = seededRandom(seed)
    const services = { marker: asValue('cradle') }
    for (const name of ['d', 'B', 'a', 'e', 'c']) {
      const initFunction = async (_instance, container) => events.push(`function ${name} ${container.cradle.marker}`)
      const options = {
        eagerInject: pick([undefined, true, 'open']),
        asyncInit: pick([false, true, 'open', initFunction, { method: 'open' }, { nonBlocking: true }]),
        asyncInitPriority: pick([undefined, 0, 1, 2]),
        asyncDispose: pick([undefined, true, 'shut', async (instance) => instance.shut()]),
        asyncDisposePriority: pick([undefined, 0, 1, 2]),
        ...pick([{}, {}, { enabled: true }, { enabled: false }]),
      }
      services[name] = recorder(events, name, options).disposer(() => {})
    }
    return services
  }

  it.each(['singletons', 'tenant services'])('call %s as awilix-manager does', async (kind) => {
    for (let seed = 0; seed < 40; seed++) {
      const [theirs, ours] = [[], []]
      const diContainer = createContainer({ strict: true }).register(randomServices(seed, theirs))
      const manager = new AwilixManager({ diContainer, ...ON })
      await manager.executeInit()
      await manager.executeDispose()

      const services = randomServices(seed, ours)
      const tenancy = kind === 'singletons' ? setUp(services) : setUp({}, { configureTenant: () => services })
      await tenancy.run('acme', (scope) => Object.keys(services).map((name) => scope.resolve(name)))
      await tenancy.close()
      expect(ours, `seed ${seed}`).toEqual(theirs)
    }
  })

  it('start singletons when the app is ready, and tenant services before the first request, never in verify', async () => {
    const events = []
    const services = {
      marker: asValue('cradle'),
      bus: recorder(events, 'bus'),
      cache: perTenant(recorder(events, 'cache').disposer(() => events.push('disposer'))),
    }
    const app = await makeApp({ ...ON, services })
    app.get('/', () => events.push('handler'))
    await app.tenancy.verify({ tenants: 'all' })
    expect(events.filter((event) => event !== 'disposer')).toEqual([])
    await app.ready()
    expect(lifeOf(events.splice(0)).filter((event) => event !== 'disposer')).toEqual(['init bus'])
    await Promise.all([1, 2].map(() => app.inject({ url: '/', headers: as('acme') })))
    await app.close()
    expect(lifeOf(events)).toEqual(['init cache', 'handler', 'handler', 'dispose cache', 'disposer', 'dispose bus'])
  })

  it('answer 503 for a tenant whose init fails, dispose what it started, and try again after the back-off', async () => {
    const [events, disposed] = [[], gate()]
    let broken = true
    const flaky = ({ tenant }) => (tenant.id === 'acme' && broken ? Promise.reject(new Error('no broker')) : undefined)
    const services = {
      marker: asValue('cradle'),
      a: perTenant(recorder(events, 'a').disposer(disposed.open)),
      b: perTenant(recorder(events, 'b', BOTH, flaky)),
      c: perTenant(recorder(events, 'c')),
    }
    const app = await makeApp({ ...ON, verify: false, services })
    app.get('/', () => 'served')
    const status = async (id) => (await app.inject({ url: '/', headers: as(id) })).statusCode
    await app.ready()
    vi.useFakeTimers({ toFake: ['performance'] })
    onTestFinished(() => void vi.useRealTimers())

    expect([await status('acme'), await status('acme')]).toEqual([503, 503])
    await disposed
    expect(lifeOf(events)).toEqual(['init a', 'init b', 'dispose a', 'dispose b'])
    expect(await status('globex')).toBe(200)
    broken = false
    vi.advanceTimersByTime(251)
    expect(await status('acme')).toBe(200)
    await app.close()
    expect(events.filter((event) => event === 'dispose a')).toHaveLength(3)
  })

  it('give up on a tenant whose init hangs, and dispose that service once it does finish', async () => {
    const [events, began, slow] = [[], gate(), gate()]
    const hang = () => {
      began.open()
      return slow
    }
    const tenancy = setUp({ a: perTenant(recorder(events, 'a', BOTH, hang)), b: perTenant(recorder(events, 'b')) })
    await tenancy.start()
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    onTestFinished(() => void vi.useRealTimers())
    const failure = tenancy.run('acme', () => {}).catch((error) => error)
    await began
    await vi.advanceTimersByTimeAsync(10_000)
    expect((await failure).cause.message).toContain('"a" has not finished')
    expect(lifeOf(events)).toEqual(['init a'])
    slow.open()
    await turn()
    expect(lifeOf(events)).toEqual(['init a', 'dispose a'])
  })

  it('fail the start for a singleton, and initialise nothing twice on the next try', async () => {
    const events = []
    const once = vi.fn().mockRejectedValueOnce(new Error('no broker'))
    const tenancy = setUp({ a: recorder(events, 'a'), b: recorder(events, 'b', BOTH, once) })
    await expect(tenancy.start()).rejects.toThrow('no broker')
    await tenancy.start()
    expect(lifeOf(events)).toEqual(['init a', 'init b', 'init b'])
  })

  it("let a singleton's init run jobs, while other jobs wait for it", async () => {
    const seen = []
    const warm = ({ tenancy }) => tenancy.forEach(({ cradle }) => void seen.push(cradle.tenant.id))
    const tenancy = setUp({ a: recorder([], 'a', BOTH, (cradle) => turn().then(() => warm(cradle))) })
    await tenancy.run('acme', () => seen.push('job'))
    expect(seen).toEqual(['acme', 'globex', 'job'])
  })

  it("refuse a scoped service to a tenant's init, which would share it among requests", async () => {
    const services = { basket: asFunction(() => []).scoped(), a: perTenant(recorder([], 'a', BOTH, (c) => c.basket)) }
    await expect(setUp(services).run('acme', () => {})).rejects.toMatchObject({ cause: { code: 'LIFETIME_VIOLATION' } })
  })

  it('reach the parts of composed services that the tenant uses, and no others', async () => {
    const events = []
    const own = (name) => perTenant(recorder(events, name, { asyncInit: true }))
    const services = {
      list: asCollection([recorder(events, 'shared', { asyncInit: true }), own('member')]),
      replaced: decorate(own('replaced'), (inner) => inner),
      storage: bySetting('storage', { disk: own('disk'), s3: own('s3') }),
      wrapped: own('wrapped'),
      zone: recorder(events, 'zone', { asyncInit: true }),
    }
    const same = decorate((inner) => inner)
    const tenancy = setUp(services, {
      config: configOf([{ id: 'acme', settings: { storage: 's3' } }]),
      configureTenant: () => ({ replaced: asValue(1), wrapped: same, zone: same }),
    })
    await tenancy.run('acme', () => {})
    expect(lifeOf(events)).toEqual(['init shared', 'init zone', 'init member', 'init s3', 'init wrapped'])
  })

  it('wait for an async factory, build nothing only to dispose it, and log what fails in the background', async () => {
    const events = []
    const tenancy = setUp({
      late: asFunction(async () => ({ asyncInit: () => events.push('late') }), { asyncInit: true }).singleton(),
      unused: recorder(events, 'unused', { asyncDispose: true }),
      loop: recorder([], 'loop', { asyncInit: { nonBlocking: true }, asyncDispose: 'absent' }, () => Promise.reject(1)),
    })
    await tenancy.start()
    await tenancy.close()
    expect(events).toEqual(['late'])
    expect(tenancy.lines.map((line) => line.msg).sort()).toEqual([
      '"loop" failed to start in the background',
      'The asyncDispose of "loop" failed',
    ])
  })

  it('apply to the singletons that withOverrides builds anew', async () => {
    const events = []
    await withOverrides(setUp({ a: recorder(events, 'a') }), { marker: asValue('fake') }, () => events.push('test'))
    expect(events).toEqual(['init a with cradle', 'init a with fake', 'test', 'dispose a'])
  })

  it.each([
    [undefined, ['asyncInit of "a"', 'asyncDispose of "a"', 'eagerInject of "b"']],
    [false, []],
  ])('set to %s run nothing, and warn of %j', async (value, warnings) => {
    const events = []
    const tenancy = setUp(
      { a: recorder(events, 'a'), off: recorder(events, 'off', { ...BOTH, enabled: false }) },
      {
        asyncInit: value,
        asyncDispose: value,
        eagerInject: value,
        configureTenant: () => ({ b: recorder(events, 'b', { eagerInject: 'open' }) }),
      },
    )
    await tenancy.forEach(({ cradle }) => void cradle.a)
    await tenancy.close()
    expect(events).toEqual([])
    expect(tenancy.lines.map((line) => line.msg.match(/option (.*) is ignored/)[1])).toEqual(warnings)
  })

  it.each([
    [recorder([], 'a').scoped(), 'it is scoped'],
    [recorder([], 'a').transient(), 'it is transient'],
    [recorder([], 'a', { asyncInit: 'absent' }), '"a" has no method "absent"'],
    [perTenant(recorder([], 'a', { asyncInit: 1 })), 'asyncInit of "a" must be'],
    [recorder([], 'a', { eagerInject: () => {} }), 'eagerInject of "a" must be'],
    [recorder([], 'a', { ...BOTH, asyncDisposePriority: '2' }), 'asyncDisposePriority of "a" must be'],
    [recorder([], 'a', { ...BOTH, enabled: 'false' }), 'enabled of "a" must be'],
  ])('refuse at start what cannot work (%#)', async (a, message) => {
    const refusal = { code: 'CONFIG_INVALID', message: expect.stringContaining(message) }
    await expect(setUp({ a }).start()).rejects.toMatchObject(refusal)
  })
})

describe('injectionMode', () => {
  it('applies to services of every lifetime', async () => {
    const services = {
      id: perTenant(asFunction((tenant) => tenant.id)),
      greeting: asFunction((id) => `Hello, ${id}`).scoped(),
    }
    const tenancy = makeTenancy({ injectionMode: 'CLASSIC', services })
    expect(await tenancy.run('acme', ({ cradle }) => cradle.greeting)).toBe('Hello, acme')
  })

  it('is refused when it is unknown, or differs from that of the given container', () => {
    const container = createContainer({ strict: true })
    expect(() => makeTenancy({ injectionMode: 'classic' })).toThrow("must be 'PROXY' or 'CLASSIC'")
    expect(() => makeTenancy({ injectionMode: 'CLASSIC', container })).toThrow("can't change a container")
  })
})
