import { inspect } from 'node:util'
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest'
import { base, gate, mapStore, open, provisioned, SERVER } from './fixtures.js'

const unavailable = { code: 'TENANT_UNAVAILABLE' }
const pass = (ms) => vi.advanceTimersByTimeAsync(ms)
const down = () => Promise.reject(new Error(`No way to ${SERVER}/customers`))
const hang = () => new Promise(() => {})

beforeEach(() => vi.useFakeTimers())
afterEach(() => vi.useRealTimers())

async function openStore(tenants = [{ id: 'a', hosts: ['a.test'] }]) {
  const store = mapStore(tenants)
  const stop = vi.fn()
  let notify
  store.watch = (changed) => {
    notify = changed
    return stop
  }
  const fail = (how) => {
    for (const method of ['byId', 'byHost', 'list']) store[method].mockImplementation(how)
  }
  return { ...(await open({ config: base, store })), store, notify, stop, fail }
}

describe('a known tenant', () => {
  it('is served from memory, and refreshed behind its requests by one lookup', async () => {
    const { directory, store, changes } = await openStore()
    const before = directory.byId('a')
    store.rows.set('a', { id: 'a', status: 'suspended', name: null })
    await pass(6000)
    expect([directory.byId('a'), directory.byId('a'), directory.byHost('a.test')]).toEqual([before, before, before])
    await pass(0)
    expect(changes).toEqual([['a', directory.byId('a')]])
    expect(directory.byId('a').status).toBe('suspended')
    expect(store.byId).toHaveBeenCalledTimes(1)
  })

  it('is confirmed first after a long silence', async () => {
    const { directory, store, changes } = await openStore()
    store.rows.clear()
    await pass(60_000)
    expect(await directory.byHost('a.test')).toBeUndefined()
    expect(changes).toEqual([['a', undefined]])
  })

  it.each([
    ['fails', down],
    ['hangs', hang],
  ])('is served while the store %s, also through a host that is nobody’s', async (_, how) => {
    const { directory, fail, logged } = await openStore()
    const a = directory.byId('a')
    await directory.byHost('gateway.test')
    fail(how)
    await pass(60_000)
    const lookups = () => [directory.byId('a'), directory.byHost('a.test'), directory.byHost('gateway.test')]
    const first = Promise.all(lookups())
    await pass(5000)
    expect(await first).toEqual([a, a, undefined])
    await pass(2000)
    expect(lookups()).toEqual([a, a, undefined])
    expect(logged.error[0]).toContain('last good state')
    expect(logged.error.join()).not.toContain('s3cr3t')
  })

  it('does not change with the object that the store keeps', async () => {
    const tenant = { id: 'a', settings: { plan: 'free' } }
    const { directory, changes } = await openStore([tenant])
    tenant.settings.plan = 'pro'
    expect(directory.byId('a').settings.plan).toBe('free')
    await directory.reload()
    expect(changes).toMatchObject([['a', { settings: { plan: 'pro' } }]])
  })
})

describe('an unknown tenant', () => {
  it('is asked for once by many requests, and its absence is believed briefly', async () => {
    const { directory, store } = await openStore()
    await Promise.all([1, 2, 3].map(() => directory.byId('b')))
    store.rows.set('b', { id: 'b' })
    expect(directory.byId('b')).toBeUndefined()
    expect(store.byId).toHaveBeenCalledTimes(1)
    await pass(2000)
    expect(await directory.byId('b')).toMatchObject({ id: 'b' })
  })

  it('is 503 in an outage, which is not remembered', async () => {
    const { directory, store } = await openStore()
    store.rows.set('b', { id: 'b' })
    store.byId.mockImplementationOnce(down)
    const error = await directory.byId('b').catch((error) => error)
    expect(error).toMatchObject({ ...unavailable, cause: { message: expect.stringContaining('No way to') } })
    expect(inspect(error.cause)).not.toContain('s3cr3t')
    expect(await directory.byId('b')).toMatchObject({ id: 'b' })
  })

  it('is 503 when the lookup hangs', async () => {
    const { directory, fail } = await openStore()
    fail(hang)
    await Promise.all([expect(directory.byHost('b.test')).rejects.toMatchObject(unavailable), pass(5000)])
  })

  it('costs a bounded rate of lookups in a flood, which starves no known tenant and no new one for long', async () => {
    const { directory, store } = await openStore()
    await directory.byHost('gateway.test')
    store.rows.set('new', { id: 'new' })
    for (let second = 0; second < 12; second++) {
      await Promise.allSettled(Array.from({ length: 400 }, (_, i) => directory.byHost(`${second}-${i}.test`)))
      expect(await directory.byId('a')).toMatchObject({ id: 'a' })
      for (const host of ['a.example.com', 'api.example.com', 'gateway.test'])
        expect(await directory.byHost(host)).toBeUndefined()
      await pass(1000)
    }
    expect(store.byHost.mock.calls.length).toBeLessThan(200 + 12 * 100 + 20)
    expect(directory.byId('new')).toMatchObject({ id: 'new' })
  })

  it('is found once a store that was down at start is back', async () => {
    const store = mapStore([{ id: 'a' }])
    store.list.mockImplementationOnce(down)
    const { directory } = await open({ config: base, store })
    expect(await directory.byId('a')).toMatchObject({ id: 'a' })
  })

  it('is not served before the store was listed, since it might share data with any other', async () => {
    const store = mapStore([{ id: 'a' }, { id: 'thief', connectionString: `${SERVER}/app_a` }])
    store.list.mockImplementationOnce(down)
    const { directory } = await open({ config: base, store })
    await expect(directory.byId('thief')).rejects.toMatchObject(unavailable)
    expect(await directory.byId('a')).toMatchObject({ id: 'a' })
  })
})

describe('a change', () => {
  it('arrives at once through watch, which ends with the directory', async () => {
    const { directory, store, notify, stop, changes } = await openStore()
    await directory.byHost('b.test')
    store.rows.set('b', { id: 'b', hosts: ['b.test'] }).delete('a')
    notify('B')
    expect(await directory.byHost('b.test')).toMatchObject({ id: 'b' })
    notify()
    await pass(0)
    expect(changes).toEqual([['a', undefined]])
    await directory.close()
    expect(stop).toHaveBeenCalledTimes(1)
  })

  it.each(['byId', 'byHost', 'list'])('is not undone by a slow %s', async (method) => {
    const { directory, store, notify, changes } = await openStore([])
    const old = { id: 'b', hosts: ['b.test'] }
    const slow = gate()
    store[method].mockImplementationOnce(() => slow.opened)
    const lookup = directory[method](method === 'byId' ? 'b' : 'b.test')
    await pass(0)
    store.rows.set('b', { ...old, status: 'suspended' })
    notify('b')
    await pass(0)
    slow.open(method === 'list' ? [old] : old)
    expect([await lookup].flat()).toMatchObject([{ status: 'suspended' }])
    expect(changes).toEqual([])
  })

  it('is not undone by a slow lookup when it was a removal through this process', async () => {
    const { directory, store } = await openStore()
    const [old, slow] = [store.rows.get('a'), gate()]
    await pass(60_000)
    store.byId.mockImplementationOnce(() => slow.opened)
    const lookup = directory.byId('a')
    await directory.remove('a')
    slow.open(old)
    expect(await lookup).toBeUndefined()
  })

  it('is not undone by a write of this process that was slow to return', async () => {
    const { directory, store, notify } = await openStore()
    store.update = async (tenant) => {
      store.rows.set('a', { ...tenant, status: 'suspended' })
      notify('a')
      await pass(0)
    }
    await directory.update('a', { name: 'A' })
    expect(directory.byId('a')).toMatchObject({ name: 'A', status: 'suspended' })
  })

  it('moves a host between tenants with no watch', async () => {
    const { directory, store } = await openStore()
    store.rows.set('a', { id: 'a' }).set('b', { id: 'b', hosts: ['a.test'] })
    expect(await directory.byId('b')).toBe(directory.byHost('a.test'))
  })

  it('is refused by a store that does not write, before anything is provisioned', async () => {
    const { byId, byHost, list } = mapStore([{ id: 'a', connectionString: `${SERVER}/a` }])
    const { directory } = await open({ store: { byId, byHost, list } })
    await expect(directory.create({ id: 'b', connectionString: `${SERVER}/b` }, down)).rejects.toThrow(
      /no create method/,
    )
    await expect(directory.update('a', { name: 'A' })).rejects.toThrow(/no update method/)
    await expect(directory.remove('a')).rejects.toThrow(/no remove method/)
  })

  it('by another process during provisioning makes a create fail', async () => {
    const { directory, store } = await openStore()
    const rival = async () => store.rows.set('c', { id: 'c', hosts: ['b.test'] })
    await expect(directory.create({ id: 'b', hosts: ['b.test'] }, rival)).rejects.toThrow(/host of tenant "c"/)
    await expect(directory.create({ id: 'c' }, provisioned)).rejects.toThrow(/already exists/)
  })
})

describe('a record', () => {
  it.each([
    ['is not valid', { id: 'b', status: 'gone' }, /must be one of/],
    ['is not JSON', { id: 'b', settings: { since: new Date(0) } }, /settings.since is not JSON/],
    ['would share data', { id: 'b', connectionString: `${SERVER}/app_a` }, /share data with tenant "a"/],
    ['is not the one asked for', { id: 'a' }, /asked for "b"/],
  ])('that %s is 503, and harms no other', async (_, record, cause) => {
    const { directory, store, changes } = await openStore()
    store.rows.set('b', record)
    await expect(directory.byId('b')).rejects.toMatchObject({
      ...unavailable,
      cause: { message: expect.stringMatching(cause) },
    })
    expect([directory.byHost('a.test').id, changes]).toEqual(['a', []])
  })

  it('that lacks the host which was asked for is 503', async () => {
    const { directory, store } = await openStore()
    store.byHost.mockResolvedValue(store.rows.get('a'))
    await expect(directory.byHost('other.test')).rejects.toMatchObject(unavailable)
  })
})
