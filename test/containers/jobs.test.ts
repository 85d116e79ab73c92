import { asFunction } from 'awilix'
import { fromRequest, perTenant } from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { Jobs } from '../../src/containers/scopes/jobs.js'
import { runtimeOf } from '../../src/tenancy/create-tenancy.js'
import { as, configOf, gate, makeApp, makeTenancy, probe } from '../support/app.js'

const config = configOf([
  ...['a', 'b', 'c', 'd', 'e'].map((id) => ({ id })),
  { id: 'off', status: 'suspended' },
  { id: 'down', status: 'maintenance' },
])

describe('tenancy.run', () => {
  it('nests, and leaves no tenant behind', async () => {
    const tenancy = makeTenancy({ config })
    const id = () => tenancy.resolve('tenant').id
    expect(await tenancy.run('A', async () => [id(), await tenancy.run('b', id), id()])).toEqual(['a', 'b', 'a'])
    expect(tenancy.current()).toBeUndefined()
    expect(id).toThrow(expect.objectContaining({ code: 'NO_CURRENT_TENANT' }))
  })

  it('has disposed the scope by the time it rejects', async () => {
    const events = []
    const tenancy = makeTenancy({ config, services: { probe: probe(events) }, verify: false })
    await expect(tenancy.run('a', (scope) => Promise.reject(scope.cradle.probe))).rejects.toEqual({ disposed: true })
    expect(events).toEqual(['built', 'disposed'])
  })

  it.each([
    ['off', 'TENANT_SUSPENDED'],
    ['down', 'TENANT_UNAVAILABLE'],
    ['nobody', 'TENANT_NOT_FOUND'],
    [undefined, 'TENANT_NOT_FOUND'],
  ])('refuses %s with %s', async (id, code) => {
    const tenancy = makeTenancy({ config })
    await expect(tenancy.run(id, () => {})).rejects.toMatchObject({ code })
    expect(tenancy.stats()).toMatchObject({ leases: 0, inFlight: 0 })
  })

  it('says why a job has no request and no name from one', async () => {
    const services = { user: fromRequest(), url: asFunction(({ request }) => request.url).scoped() }
    const tenancy = makeTenancy({ config, services })
    await expect(tenancy.run('a', (scope) => scope.cradle.url)).rejects.toThrow('only in the scope of an HTTP request')
    await expect(tenancy.run('a', (scope) => scope.cradle.user)).rejects.toThrow('declared with fromRequest()')
  })
})

describe('tenancy.forEach', () => {
  it('runs active tenants, so many at once, and one failure stops no other', async () => {
    const tenancy = makeTenancy({ config })
    let [running, most] = [0, 0]
    const visit = async ({ cradle: { tenant } }) => {
      most = Math.max(most, ++running)
      await new Promise(setImmediate)
      running--
      return tenant.id === 'b' ? Promise.reject('failed') : tenant.id.toUpperCase()
    }
    const outcomes = await tenancy.forEach(visit, { concurrency: 2 })
    expect(outcomes.map(({ tenant, status, value, reason }) => `${tenant.id} ${status} ${value ?? reason}`)).toEqual([
      'a fulfilled A',
      'b rejected failed',
      'c fulfilled C',
      'd fulfilled D',
      'e fulfilled E',
    ])
    expect(most).toBe(2)
  })

  it('starts no further tenant once its signal aborts', async () => {
    const controller = new AbortController()
    const visit = ({ cradle }) => cradle.tenant.id === 'b' && controller.abort('enough')
    const outcomes = await makeTenancy({ config }).forEach(visit, { concurrency: 1, signal: controller.signal })
    expect(outcomes.map((outcome) => outcome.reason)).toEqual([undefined, undefined, 'enough', 'enough', 'enough'])
  })

  it('is finished before close resolves', async () => {
    const tenancy = makeTenancy({ config })
    const [started, seen] = [gate(), []]
    const visit = async ({ cradle }) => {
      started.open(seen.push(cradle.tenant.id))
      await new Promise(setImmediate)
    }
    tenancy.forEach(visit, { concurrency: 1 })
    await started
    await tenancy.close()
    expect(seen).toEqual(['a', 'b', 'c', 'd', 'e'])
  })

  it.each([0, 1.5, Number.NaN])('refuses a concurrency of %d', async (concurrency) => {
    await expect(makeTenancy().forEach(() => {}, { concurrency })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  })
})

describe('anyStatus', () => {
  const id = ({ cradle }) => cradle.tenant.id

  it('lets a job work for a tenant whose requests and other jobs are still refused', async () => {
    const app = await makeApp({ config })
    app.get('/', () => 'served')
    const others = async (scope) => [
      id(scope),
      (await app.inject({ url: '/', headers: as(id(scope)) })).statusCode,
      await app.tenancy.run(id(scope), id).catch((error) => error.code),
    ]
    expect(await app.tenancy.run('off', others, { anyStatus: true })).toEqual(['off', 403, 'TENANT_SUSPENDED'])
    expect(await app.tenancy.run('down', others, { anyStatus: true })).toEqual(['down', 503, 'TENANT_UNAVAILABLE'])
  })

  it('makes forEach visit every tenant', async () => {
    const outcomes = await makeTenancy({ config }).forEach(id, { anyStatus: true })
    expect(outcomes.map((outcome) => outcome.value).sort()).toEqual(['a', 'b', 'c', 'd', 'down', 'e', 'off'])
  })

  it.each([[{ anyStatus: 'false' }, '"anyStatus" must be true or false']])(
    'is refused as %j',
    async (options, message) => {
      const tenancy = makeTenancy({ config })
      await expect(tenancy.run('off', id, options)).rejects.toThrow(message)
      await expect(tenancy.forEach(id, options)).rejects.toThrow(message)
    },
  )
})

it('warns once of an option that run or forEach does not know, and goes on', async () => {
  const tenancy = makeTenancy()
  for (const _turn of [1, 2]) expect(await tenancy.forEach(() => {}, { retries: 3 })).toHaveLength(2)
  expect(await tenancy.run('acme', () => 1, { anystatus: true })).toBe(1)
  expect(tenancy.lines.map(({ msg }) => msg)).toEqual([
    expect.stringContaining('"retries" is not an option of forEach'),
    expect.stringContaining('"anystatus" is not an option of run'),
  ])
})

describe('a job for a tenant that is not listed yet', () => {
  async function setUp(events) {
    const tenancy = makeTenancy({ config, services: { probe: perTenant(probe(events)) }, verify: false })
    const runtime = runtimeOf(tenancy)
    const { directory } = await runtime.start()
    const jobs = new Jobs(runtime.admission, runtime.context, async () => directory)
    return { tenancy, jobs, record: await directory.byId('a') }
  }

  it('has a container that nobody else is served from, even for the same record', async () => {
    const events = []
    const { tenancy, jobs, record } = await setUp(events)
    const [own, served] = await jobs.runUnlisted(record, async () => [
      tenancy.resolve('probe'),
      await tenancy.run('a', ({ cradle }) => cradle.probe),
    ])
    expect([own, served]).toEqual([{ disposed: true }, { disposed: false }])
  })

  it('has disposed that container by the time it rejects', async () => {
    const { tenancy, jobs, record } = await setUp([])
    const fail = ({ cradle }) => Promise.reject([cradle.tenant.id, cradle.probe])
    await expect(jobs.runUnlisted({ ...record, id: 'new' }, fail)).rejects.toEqual(['new', { disposed: true }])
    await expect(tenancy.run('new', () => {})).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    expect(tenancy.stats()).toMatchObject({ leases: 0, inFlight: 0 })
  })
})
