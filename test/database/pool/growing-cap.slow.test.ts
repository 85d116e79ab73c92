import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { startChild } from '../../support/child.js'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { execute, gate, until } from '../fixtures.js'
import { capacityFindings } from './capacity-findings.js'
import { APP, alter, first, openDefault, pids, SLOW, server, useServer, visitUntil } from './growing-cap-server.js'
import { visit } from './visit.js'

describe('on a server with room', SLOW, () => {
  // 260, less 3 that are reserved and a fifth.
  const MOST = 205
  useServer(260, 80)

  it('keeps a connection open to each busy database, and shows the cap in force', async () => {
    const { tenancy, connections, logs } = await openDefault()
    await visit(tenancy, server.ids)
    await visit(tenancy, server.ids, 1)
    const before = await pids()
    expect(before.length).toBeGreaterThanOrEqual(80)
    await visit(tenancy, server.ids, 1)
    expect(await pids()).toEqual(expect.arrayContaining(before))
    await until(() => expect(connections().maxConnections).toBe(MOST - 1))
    expect(logs).toEqual([])
  })

  it('asks the server nothing below 50, and holds a number as a hard cap', async () => {
    const below = await openDefault()
    await visit(below.tenancy, first(49), 1)
    expect([below.seen.counts, below.connections().maxConnections]).toEqual([0, 50])
    await below.tenancy.close()

    const fixed = await openDefault({ pool: { maxConnections: 50 } })
    await visit(fixed.tenancy, first(60))
    expect(fixed.seen.counts).toBe(0)
    expect(fixed.connections()).toMatchObject({ open: 50, maxConnections: 50 })
  })

  it('grows while every connection is held by a unit of work', async () => {
    const { tenancy } = await openDefault()
    const finish = gate()
    const units = []
    for (const id of first(55)) {
      const begun = gate()
      const work = (db) =>
        db
          .execute('select 1')
          .then(begun.open)
          .then(() => finish.opened)
      units.push(tenancy.run(id, ({ cradle }) => cradle.unitOfWork.run(() => work(cradle.db))))
      await Promise.race([begun.opened, units.at(-1)])
    }
    expect(await server.clients("state = 'idle in transaction'")).toBe(55)
    finish.open()
    await Promise.all(units)
  })

  it('stays at 50 for one database, however many wait for it', async () => {
    const { db, connections, seen } = await openDefault({
      tenants: [{ ...server.tenants[0], limits: { connections: 70 } }],
    })
    const holder = postgres(server.tenants[0].connectionString, { max: 1 })
    await holder`select pg_advisory_lock(1)`
    const blocked = Array.from({ length: 70 }, () => db.execute('select pg_advisory_xact_lock_shared(1)').execute())
    await until(async () => expect(await server.clients("wait_event = 'advisory'")).toBe(50))
    expect([connections().open, connections().waiting, seen.counts]).toEqual([50, 20, 0])
    await holder.end()
    await Promise.all(blocked)
  })

  it('comes back to 50 when the extra connections close, and leaves no lock behind', async () => {
    const { tenancy, connections } = await openDefault()
    await visit(tenancy, first(55))
    await until(() => expect(connections().maxConnections).toBeGreaterThan(50))
    await Promise.all(first(20).map((id) => tenancy.evict(id)))
    await until(() => expect(connections().maxConnections).toBe(50))
    expect(await server.admin`select from pg_locks where locktype = 'advisory'`).toHaveLength(0)
  })

  it('goes on counting when the connection that counts is killed, or its tenant is evicted', async () => {
    const { tenancy, connections } = await openDefault()
    await visit(tenancy, first(60))
    const lookouts = () => server.admin`
      select pid, datname from pg_locks join pg_stat_activity using (pid) where locktype = 'advisory'`
    const next = (gone) =>
      until(async () => {
        const [found] = await lookouts()
        expect(found && found.pid !== gone?.pid).toBe(true)
        return found
      })
    const killed = await next()
    await server.admin`select pg_terminate_backend(${killed.pid})`
    const evicted = await next(killed)
    await tenancy.evict(evicted.datname)
    await next(evicted)
    await until(async () => expect(await server.clients(`datname = '${evicted.datname}'`)).toBe(0))
    expect(connections().open).toBeGreaterThan(55)
  })

  it("leaves a fifth of the role's own limit free, also when that limit is lowered", async () => {
    await alter('alter role app connection limit 80', 'alter role app connection limit -1')
    const { tenancy, logs } = await openDefault()
    expect(
      await server.peakDuring(
        visitUntil(tenancy, async () => (await server.clients(APP)) >= 64),
        APP,
      ),
    ).toBe(64)
    await server.admin`alter role app connection limit 70`
    await until(async () => expect(await server.clients(APP)).toBe(56))
    expect(logs.filter(({ err }) => err)).toEqual([])
  })

  it("does not grow into a fifth of a database's own limit, and still grows for the others", async () => {
    await alter('alter database t79 connection limit 2', 'alter database t79 connection limit -1')
    const other = postgres(server.urlOf('other', 't79'), { max: 1 })
    onTestFinished(() => other.end())
    await other`select 1`
    const { tenancy, connections } = await openDefault()
    await visit(tenancy, first(55), 1)
    const before = connections().open
    await visit(tenancy, ['t79'])
    expect(connections().open).toBeLessThanOrEqual(before)
    await visit(tenancy, server.ids.slice(55, 60), 1)
    expect(connections().open).toBeGreaterThanOrEqual(before + 4)
  })

  it('stays at 50 where the role may not count the clients', async () => {
    const onEach = (text) => Promise.all(first(55).map((id) => execute(`${server.url}/${id}`, text)))
    await onEach('revoke select on pg_locks, pg_stat_activity from public')
    onTestFinished(() => onEach('grant select on pg_locks, pg_stat_activity to public').then(() => {}))
    const { tenancy, connections } = await openDefault()
    expect(await server.peakDuring(visit(tenancy, first(55)), APP)).toBeLessThanOrEqual(50)
    expect(connections().maxConnections).toBe(50)
  })

  it('leaves the last fifth free while three processes grow at once, and fails no request', async () => {
    const script = new URL('growing-process.ts', import.meta.url)
    const processes = [0, 1, 2].map(() => startChild(script))
    onTestFinished(() => Promise.all(processes.map(({ stop }) => stop())).then(() => {}))
    const askAll = (order, details) => Promise.all(processes.map(({ ask }) => ask(order, details)))
    await askAll('start', server.tenants)
    await askAll('visit', first(49))
    const growing = askAll('visit', server.ids.slice(49))
    expect(await server.peakDuring(growing)).toBeLessThanOrEqual(MOST)
    expect((await growing).reduce((sum, open) => sum + open)).toBeGreaterThan(165)
  })

  it.skipIf(lacksPgBouncer('the default cap behind a pooler'))(
    'stays at 50 behind PgBouncer, and says why',
    async () => {
      const pooler = await startPgBouncer(server.url, { poolSize: 1 })
      onTestFinished(pooler.stop)
      const tenants = server.tenants.map(({ id }) => ({ id, connectionString: `${pooler.url}/${id}` }))
      const { tenancy, connections, logs, seen } = await openDefault({ tenants })
      await visitUntil(tenancy, () => logs.length > 0)
      expect(connections().open).toBeLessThanOrEqual(50)
      expect(connections().maxConnections).toBe(50)
      expect(seen.counts).toBe(0)
      expect(logs).toMatchObject([{ message: expect.stringMatching(/pooler.*Set pool.maxConnections/) }])
      await tenancy.close()
      expect(await capacityFindings({ tenants })).toMatchObject([
        { problem: expect.stringContaining('through a pooler') },
      ])
    },
  )
})
