import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { text as readAll } from 'node:stream/consumers'
import { sql } from 'drizzle-orm'
import { withRollback } from 'fastify-tenantry/testing'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createDatabase } from '../../support/postgres.js'
import { execute, failureOf, gate, ISOLATIONS, open, provision } from '../fixtures.js'
import { startProxy } from '../proxy.js'
import { asUser, expectOwnLimit, expectOwnSettings, LIMIT, userOf } from './settings.js'

describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
  let made
  const provided = () => {
    made ??= provision(isolation)
    return made
  }
  const start = async (options = {}) => open({ tenants: (await provided()).tenants, ...options })

  it('gives each caller its own pgSettings, and leaves none on a connection', async () => {
    await expectOwnSettings((await start({ pool: { maxConnections: 1 } })).tenancy)
  })

  it('sends pgSettings and the limit in the round trip of the statement', async () => {
    const proxy = await startProxy()
    const [acme] = (await provided()).tenants
    const tenants = [
      { ...acme, connectionString: proxy.through(acme.connectionString), limits: { statementTimeoutMs: 60_000 } },
    ]
    const { tenancy, db } = await open({ tenants, pool: { maxConnections: 1 } })
    await userOf(db)
    const before = proxy.roundTrips
    expect(await asUser(tenancy, 'ann', () => userOf(db))).toBe('ann')
    expect(await asUser(tenancy, 'bob', () => db.transaction(userOf))).toBe('bob')
    expect(proxy.roundTrips - before).toBe(3)
  })

  it("stops a statement at its tenant's limit, which no other tenant gets", async () => {
    const [acme, globex] = (await provided()).tenants
    await expectOwnLimit(await start({ tenants: [{ ...acme, ...LIMIT }, globex], pool: { maxConnections: 2 } }))
  })

  it('names the tenant in pg_stat_activity, and keeps the tag out of errors', async () => {
    const { of, db, unitOfWork } = await start()
    const own = 'select query from pg_stat_activity where pid = pg_backend_pid()'
    const shown = async (on, text = own) => (await on.execute(text))[0].query
    expect(await shown(db)).toBe(`/* tenant=acme */; ${own}`)
    expect(await shown((await of('globex')).db)).toBe(`/* tenant=globex */; ${own}`)
    expect(await unitOfWork.run(() => shown(db))).toBe(`/* tenant=acme */; ${own}`)
    expect(await shown(db, `/*+ SeqScan(a) */${own}`)).toBe(`/*+ SeqScan(a) */ /* tenant=acme */ ${own}`)
    for (const query of ['select nonsense', '/* mine */ select nonsense', 'explain select nonsense']) {
      const expected = { query, position: String(query.indexOf('nonsense') + 1) }
      expect((await failureOf(db.execute(query))).cause).toMatchObject(expected)
      expect((await failureOf(unitOfWork.run(() => db.execute(query)))).cause).toMatchObject(expected)
    }
  })

  it('locks a key for one tenant, until its unit ends', async () => {
    const { of, unitOfWork, logs, admin } = { ...(await provided()), ...(await start()) }
    const globex = await of('globex')
    const tryLock = (on, key) => on.run(() => on.lock(key, { wait: false }))
    const [locked, ending] = [gate(), gate()]
    const holder = unitOfWork.run(async () => {
      locked.open([await unitOfWork.lock('nightly'), await unitOfWork.lock('nightly', { wait: false })])
      await ending.opened
    })
    expect(await locked.opened).toEqual([true, true])
    expect(await tryLock(unitOfWork, 'nightly')).toBe(false)
    expect(await tryLock(unitOfWork, "other'; --")).toBe(true)
    expect(await tryLock(globex.unitOfWork, 'nightly')).toBe(true)
    const waiter = unitOfWork.run(() => unitOfWork.lock('nightly'))
    const waits = "select from pg_stat_activity where wait_event = 'advisory' and datname = current_database()"
    await expect.poll(() => admin(waits).then((rows) => rows.flat().length)).toBe(1)
    ending.open()
    expect(await Promise.all([holder, waiter])).toEqual([undefined, true])
    expect(logs).toEqual([])
  })

  it('gives back the connection of a parameter that throws', async () => {
    const { db, unitOfWork, connections } = await start({ pool: { maxConnections: 1, acquireTimeoutMs: 5000 } })
    const transferred = new Uint8Array(4)
    structuredClone(transferred, { transfer: [transferred.buffer] })
    const throwing = () => {
      throw new Error('No.')
    }
    for (const value of [
      transferred,
      { toJSON: throwing },
      Object.defineProperty([1], 0, { get: throwing }),
      undefined,
    ]) {
      for (const text of ['select $1::text', 'select md5($1::text)', 'explain select $1::text']) {
        await failureOf(db.$client.unsafe(text, [value]))
        await failureOf(unitOfWork.run(() => db.$client.unsafe(text, [value])))
        expect(connections()).toMatchObject({ open: 1, idle: 1 })
      }
    }
    expect(await userOf(db)).toBe(null)
  })
})

describe('with a database of its own', () => {
  const start = async (tenant = {}) => {
    const { url } = await createDatabase()
    return {
      url,
      ...(await open({ tenants: [{ id: 'acme', connectionString: url, ...tenant }], pool: { maxConnections: 1 } })),
    }
  }

  it('refuses pgSettings that could not be kept apart or sent as they are', async () => {
    const { tenancy } = await start()
    const names = [
      'role',
      'Search_Path',
      'TENANTRY.tenant_id',
      'session_authorization',
      'seed',
      "a.b'",
      `a.${'b'.repeat(64)}`,
    ]
    const refused = [
      ...names.map((name) => ({ [name]: 'secret' })),
      ...['secret\0', 'secret\ud800', ['secret'], Number.NaN].map((value) => ({ 'app.x': value })),
      { 'app.x': 'secret', 'APP.x': 'secret' },
      new Map([['app.x', 'secret']]),
    ]
    for (const pgSettings of refused) {
      const error = await failureOf((async () => tenancy.run('acme', () => {}, { pgSettings }))())
      expect(error).toMatchObject({
        code: expect.stringContaining('CONFIG_INVALID'),
        message: expect.not.stringContaining('secret'),
      })
    }
  })

  it('keeps pgSettings through a procedure that commits, and runs nothing if the server refuses one', async () => {
    const { tenancy, db, url } = await start()
    await execute(
      url,
      `create table calls (who text); create procedure save() language plpgsql as $$ begin
      commit; insert into calls values (current_setting('app.user_id', true)); end $$`,
    )
    await asUser(tenancy, 'ann', () => db.execute('call save()'))
    const pgSettings = { 'app.user_id': 'bob', work_mem: 'plenty' }
    for (const text of ['call save()', "insert into calls values ('bob')"]) {
      expect((await failureOf(tenancy.run('acme', () => db.execute(text), { pgSettings }))).cause.code).toBe('22023')
    }
    expect([...(await db.execute('select who from calls'))]).toEqual([{ who: 'ann' }])
    expect(await userOf(db)).toBe(null)
  })

  it("lets pgSettings shorten the tenant's limit, and not lift it", async () => {
    const { tenancy, db } = await start({ limits: { statementTimeoutMs: 60_000 } })
    const read = async () => (await db.execute("select current_setting('statement_timeout') as value"))[0].value
    const under = (value) => tenancy.run('acme', read, { pgSettings: { statement_timeout: value } })
    expect(await Promise.all(['30s', 20_000, 0, '2min'].map(under))).toEqual(['30s', '20s', '1min', '1min'])
  })

  it('keeps pgSettings apart in the one transaction of withRollback', async () => {
    const { tenancy, db, unitOfWork } = await start()
    await withRollback(tenancy, async () => {
      for (const user of ['ann', null, 'bob']) expect(await asUser(tenancy, user, () => userOf(db))).toBe(user)
      const inside = () =>
        unitOfWork.run(async () => [await userOf(db), await db.transaction(userOf), await userOf(db)])
      expect(await asUser(tenancy, 'ann', inside)).toEqual(['ann', 'ann', 'ann'])
      expect(await userOf(db)).toBe(null)
    })
  })

  it('refuses a lock that nothing would hold, and warns of one behind a snapshot', async () => {
    const { unitOfWork, logs } = await start()
    await expect(unitOfWork.lock('a')).rejects.toThrow(/outside a unit of work/)
    await expect(unitOfWork.run(() => unitOfWork.lock(undefined))).rejects.toThrow(/a string or a number/)
    await expect(unitOfWork.run(() => unitOfWork.lock('a', { wiat: false }))).rejects.toThrow(/Did you mean "wait"/)
    await unitOfWork.run(() => unitOfWork.lock(1), { isolationLevel: 'repeatable read' })
    expect(logs).toMatchObject([{ message: expect.stringContaining('repeatable read') }])
  })

  it('publishes the end of each statement, without its parameters', async () => {
    const { db, unitOfWork } = await start()
    const events = []
    const listener = (event) => events.push(event)
    subscribe('tenantry:statement:end', listener)
    onTestFinished(() => void unsubscribe('tenantry:statement:end', listener))
    await db.execute(sql`select ${'secret'}`)
    const { cause } = await failureOf(unitOfWork.run(() => db.execute('select 1 / 0')))
    await readAll(await db.$client`copy (select 2) to stdout`.readable())
    const event = { tenantId: 'acme', durationMs: expect.any(Number) }
    await expect.poll(() => events.length).toBe(3)
    expect(events).toEqual([
      { ...event, text: 'select $1' },
      { ...event, text: 'select 1 / 0', error: cause },
      { ...event, text: 'copy (select 2) to stdout' },
    ])
  })
})
