import { AsyncLocalStorage } from 'node:async_hooks'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { sql } from 'drizzle-orm'
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { ConnectionPools } from '../../../src/database/pool/connection-pools.js'
import { Destinations } from '../../../src/database/pool/destinations.js'
import { useClock } from '../../support/clock.js'
import { createDatabase } from '../../support/postgres.js'
import { useTimings } from '../../support/timings.js'
import { endless, execute, failureOf, gate, open, terminate, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'

const PATIENT = { acquireTimeoutMs: 25_000 }

let urls
beforeAll(async () => {
  urls = []
  for (let i = 0; i < 30; i++) urls.push((await createDatabase()).url)
  await Promise.all(urls.slice(0, 10).map((url) => execute(url, "create type mood as enum ('calm')")))
})

const tenantsOf = (count, more = {}) =>
  urls.slice(0, count).map((connectionString, i) => ({ id: `t${i}`, connectionString, ...more }))

async function openBehindProxy(tenants, options) {
  const proxy = await startProxy()
  const proxied = tenants.map((tenant) => ({ ...tenant, connectionString: proxy.through(tenant.connectionString) }))
  return { proxy, ...(await open({ tenants: proxied, ...options })) }
}

/** Holds one of the tenant's connections until `release` is called. */
async function hold({ unitOfWork, pid }) {
  const [held, released] = [gate(), gate()]
  const run = unitOfWork.run(() =>
    pid()
      .then(held.open)
      .then(() => released.opened),
  )
  await Promise.race([held.opened, run])
  return { release: () => Promise.all([released.open(), run]) }
}

describe('the cap', () => {
  it('holds at 8 over 30 databases and 40 clients, and every request succeeds', async () => {
    const pool = { maxConnections: 8, ...PATIENT }
    const { tenancy, proxy, connections } = await openBehindProxy(tenantsOf(30), { pool })
    const request = (i) =>
      tenancy.run(`t${i}`, async ({ cradle: { db, unitOfWork } }) => {
        const select = () =>
          db.execute(`select current_database(), ${i < 10 ? "'{calm}'::mood[]" : "'{calm}'::text[]"} as moods`)
        const [row] = await (i % 2 ? unitOfWork.run(select) : select())
        expect(row).toEqual({ current_database: urls[i].split('/').at(-1), moods: ['calm'] })
      })
    const client = async (_, n) => {
      for (let round = 0; round < 3; round++) await request((n + round * 7) % 30)
    }
    await Promise.all(Array.from({ length: 40 }, client))
    expect(proxy.peak).toBe(8)
    await until(() => expect(connections()).toMatchObject({ open: proxy.open, idle: proxy.open, waiting: 0 }))
  })

  it('ends a wait at acquireTimeoutMs with a 503, logs why, and tells subscribers', async () => {
    const clock = useClock()
    const events = []
    const listener = (event) => events.push(event)
    subscribe('tenantry:connection:wait', listener)
    onTestFinished(() => void unsubscribe('tenantry:connection:wait', listener))
    const { of, logs, tenancy } = await open({
      tenants: tenantsOf(2),
      pool: { maxConnections: 1, ...PATIENT },
    })
    const holder = await hold(await of('t0'))
    const failure = failureOf((await of('t1')).add('waits'))
    expect(tenancy.stats({ perTenant: true })).toMatchObject({
      servers: [{ open: 1, idle: 0, waiting: 1 }],
      tenants: [{ connections: { inUse: 1, waiting: 0 } }, { connections: { inUse: 0, waiting: 1 } }],
    })
    clock.skip(PATIENT.acquireTimeoutMs)
    expect(await failure).toMatchObject({ code: 'TENANT_UNAVAILABLE' })
    expect(logs).toMatchObject([{ tenantId: 't1', message: expect.stringContaining('pool.maxConnections') }])
    expect(events.map(({ tenantId, error }) => [tenantId, Boolean(error)])).toEqual([
      ['t0', false],
      ['t1', true],
    ])
    await holder.release()
  })

  it('warns once when it keeps forcing reconnects', async () => {
    const { of, logs } = await open({ tenants: tenantsOf(2), pool: { maxConnections: 1, ...PATIENT } })
    const tenants = await Promise.all(['t0', 't1'].map(of))
    const alternate = async (times) => {
      for (let i = 0; i < times; i++) await tenants[i % 2].pid()
    }
    await alternate(100)
    expect(logs).toEqual([])
    await alternate(4)
    expect(logs).toMatchObject([
      { server: new URL(urls[0]).host, message: expect.stringContaining('Raise pool.maxConnections') },
    ])
  }, 90_000)

  // The connections must come back and be retired within one tick, which only the pools' own interface can arrange.
  it('counts each place once when a tenant is evicted while others wait', async () => {
    const pool = { maxConnections: 2, idleTimeoutMs: 30_000, prepare: true, ...PATIENT }
    const pools = new ConnectionPools({ pool, log: console, detached: (fn) => fn() })
    onTestFinished(() => pools.close())
    const destinations = new Destinations(undefined, pool, console)
    const [evicted, ...others] = tenantsOf(3).map(({ id, connectionString }) =>
      pools.openHandle(id, 10, destinations.forTenant({ id, isolation: 'database' }, connectionString)),
    )
    const held = [await evicted.acquire(), await evicted.acquire()]
    const waiters = others.map((handle) => handle.acquire())
    for (const connection of held) evicted.release(connection)
    await Promise.all([pools.closeHandle(evicted), ...waiters])
    expect(pools.stats()).toMatchObject([{ open: 2, waiting: 0 }])
  })
})

describe('waiting', () => {
  it.each(['database', 'schema'])("lets a quiet %s tenant in ahead of another's flood", async (isolation) => {
    await execute(urls[0], 'create schema if not exists tenant_t0; create schema if not exists tenant_t1')
    const tenants = tenantsOf(2, isolation === 'schema' ? { isolation, connectionString: urls[0] } : {})
    const { db, of, connections } = await open({ tenants, pool: { maxConnections: 1, ...PATIENT } })
    const quiet = await of('t1')
    await quiet.pid()
    await db.execute('select 1')
    let done = 0
    const flood = Array.from({ length: 8 }, () => db.execute('select pg_sleep(0.12)').then(() => done++))
    expect(connections().waiting).toBe(7)
    await quiet.pid()
    expect(done).toBe(1)
    await Promise.all(flood)
  })

  it('reuses open connections rather than reconnect for each waiter in turn', async () => {
    // A time slice must last for many statements, also on a busy machine.
    useTimings({ longestTimeSliceMs: 1000 })
    const { of, proxy } = await openBehindProxy(tenantsOf(4), { pool: { maxConnections: 2, ...PATIENT } })
    const tenants = await Promise.all(['t0', 't1', 't2', 't3'].map(of))
    await Promise.all(Array.from({ length: 400 }, (_, i) => tenants[i % 4].pid()))
    expect(proxy.accepted).toBeLessThan(100)
  })

  it('closes only a few idle connections at a time for newcomers, so the rest stay usable', async () => {
    const { of, connections } = await open({ tenants: tenantsOf(16), pool: { maxConnections: 8, ...PATIENT } })
    const tenants = await Promise.all(tenantsOf(16).map(({ id }) => of(id)))
    await Promise.all(tenants.slice(0, 8).map(({ pid }) => pid()))
    const newcomers = tenants.slice(8).map(({ db }) => db.execute('select 1').then(() => 'served'))
    expect(connections()).toMatchObject({ open: 8, idle: 6, waiting: 8 })
    expect(await Promise.all(newcomers)).toEqual(Array(8).fill('served'))
  })

  it('serves a newcomer while those ahead of it hang in connecting', async () => {
    const pool = { maxConnections: 8, ...PATIENT }
    const { of, proxy } = await openBehindProxy(tenantsOf(11), { pool, drainTimeoutMs: 100 })
    const tenants = await Promise.all(tenantsOf(11).map(({ id }) => of(id)))
    await Promise.all(tenants.slice(0, 8).map(({ pid }) => pid()))
    const hanging = urls.slice(8, 10).map((url) => `${url.split('/').at(-1)}\0`)
    proxy.onSend = (chunk) => (hanging.some((name) => chunk.includes(name)) ? 'hang' : undefined)
    const outcomes = tenants.slice(8).map(({ pid }, i) => pid().then(() => `t${8 + i}`, String))
    expect(await Promise.race(outcomes)).toBe('t10')
  })

  it('starves nobody while one tenant keeps its connection busy', async () => {
    const { of, pid } = await open({ tenants: tenantsOf(2), pool: { maxConnections: 1 } })
    await pid()
    let served
    const other = (await of('t1')).pid().finally(() => {
      served = true
    })
    while (!served) await pid()
    expect(await other).toBeTypeOf('number')
  })

  it('serves thousands of waiters', async () => {
    const { db, connections } = await open({ tenants: tenantsOf(1), pool: PATIENT })
    const rows = await Promise.all(Array.from({ length: 3000 }, (_, n) => db.execute(sql`select ${n}::int as n`)))
    expect(rows.every(([row], n) => row.n === n)).toBe(true)
    expect(connections().open).toBeLessThanOrEqual(10)
  })
})

describe("a tenant's share", () => {
  it('holds across its old and its new container', async () => {
    const { tenancy, of, connections } = await open({
      tenants: tenantsOf(1, { limits: { connections: 1 } }),
      pool: PATIENT,
    })
    const [held, finish] = [gate(), gate()]
    const job = tenancy.run('t0', ({ cradle: { db, unitOfWork } }) =>
      unitOfWork.run(() =>
        db
          .execute('select 1')
          .then(held.open)
          .then(() => finish.opened),
      ),
    )
    await held.opened
    const evicted = tenancy.evict('t0')
    const waiter = (await of('t0')).pid()
    await until(() => expect(connections()).toMatchObject({ open: 1, waiting: 1 }))
    finish.open()
    await Promise.all([job, evicted, waiter])
  })
})

describe('a connection', () => {
  it('is shared by schema tenants only where their driver options are the same', async () => {
    const ids = ['a', 'b', 'c']
    await execute(urls[1], ids.map((id) => `create schema tenant_${id};`).join(''))
    const tenants = ids.map((id) => ({ id, isolation: 'schema', connectionString: urls[1] }))
    const postgres = ({ id }) => ({ connection: { application_name: id === 'c' ? 'own' : 'common' } })
    const { of } = await open({ tenants, postgres })
    const pids = []
    for (const id of ids) pids.push(await (await of(id)).pid())
    expect(pids.map((pid) => pids.indexOf(pid))).toEqual([0, 0, 2])
  })

  it("of a database tenant is never another's, even one that takes over its database", async () => {
    const config = { tenants: tenantsOf(1) }
    const [held, finish] = [gate(), gate()]
    const { tenancy, of } = await open({ ...config, config, drainTimeoutMs: 20_000 })
    const job = tenancy.run('t0', () =>
      of('t0').then(({ pid }) =>
        pid()
          .then(held.open)
          .then(() => finish.opened),
      ),
    )
    const first = await held.opened
    config.tenants = [{ id: 'heir', connectionString: urls[0] }]
    await tenancy.reload()
    expect(await (await of('heir')).pid()).not.toBe(first)
    finish.open()
    await job
  })

  it('closes when it has been idle for idleTimeoutMs', async () => {
    const { pid, proxy, tenancy } = await openBehindProxy(tenantsOf(1), { pool: { idleTimeoutMs: 50 } })
    await pid()
    await until(() => expect([proxy.open, tenancy.stats().servers[0].open]).toEqual([0, 0]))
  })

  it('that dies while idle is replaced with no failed statement', async () => {
    const { pid, connections } = await open({ tenants: tenantsOf(1) })
    const first = await pid()
    await terminate(first)
    await until(() => expect(connections().open).toBe(0))
    expect(await pid()).not.toBe(first)
  })

  it('is replaced after its max_lifetime, but never inside a transaction', async () => {
    const { pid, db, unitOfWork } = await open({ tenants: tenantsOf(1), postgres: { max_lifetime: 0.01 } })
    const pids = await unitOfWork.run(() => Promise.all([pid(), db.execute('select pg_sleep(0.05)').then(pid)]))
    expect(pids[1]).toBe(pids[0])
    expect(await pid()).not.toBe(pids[0])
  })

  it('keeps no async context of the request that opened it', async () => {
    const storage = new AsyncLocalStorage()
    const seen = []
    const { db } = await open({ tenants: tenantsOf(1), postgres: { onnotice: () => seen.push(storage.getStore()) } })
    await storage.run('request', () => db.execute("do $$ begin raise notice 'a'; end $$").execute())
    expect(seen).toEqual([undefined])
  })
})

describe('closing', () => {
  it("closes an evicted tenant's connections, and refuses its db", async () => {
    const { pid, tenancy, proxy } = await openBehindProxy(tenantsOf(1))
    await pid()
    await tenancy.evict('t0')
    await until(() => expect([proxy.open, tenancy.stats().servers]).toEqual([0, []]))
    expect(await failureOf(pid())).toMatchObject({ code: 'SCOPE_CLOSED' })
  })

  it('lets a wait that a failed unit left behind end, without connecting again and again', async () => {
    const { tenancy, unitOfWork, db, proxy } = await openBehindProxy(tenantsOf(1))
    const work = () => Promise.all([db.execute('select 1').execute(), Promise.reject(new Error('boom'))])
    await failureOf(unitOfWork.run(work))
    await tenancy.evict('t0')
    await until(() => expect(tenancy.stats().servers).toEqual([]))
    expect(proxy.accepted).toBe(1)
  })

  it('cancels what still runs or waits at the deadline, and leaves no connection', async () => {
    const { tenancy, proxy, connections } = await openBehindProxy(tenantsOf(1), {
      pool: { maxConnections: 2, ...PATIENT },
    })
    const { text, running } = endless()
    const job = (fn) => failureOf(tenancy.run('t0', ({ cradle }) => fn(cradle.db)))
    const failures = [job((db) => db.execute(text)), job((db) => db.transaction((tx) => tx.execute(text)))]
    await until(async () => expect(await running()).toBe(2))
    failures.push(job((db) => db.execute(text)))
    await until(() => expect(connections().waiting).toBe(1))
    await tenancy.close()
    const codes = (await Promise.all(failures)).map(({ code }) => code)
    expect(codes).toEqual(['SCOPE_CLOSED', 'UNIT_OF_WORK_ROLLED_BACK', 'SCOPE_CLOSED'])
    expect(await running()).toBe(0)
    await until(() => expect(proxy.open).toBe(0))
  })
})
