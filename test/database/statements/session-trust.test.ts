import { sql } from 'drizzle-orm'
import postgres from 'postgres'
import { expect, it, onTestFinished } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { createDatabase, sharedServer } from '../../support/postgres.js'
import { useTimings } from '../../support/timings.js'
import { execute, failureOf, open, provision, terminate } from '../fixtures.js'
import { startProxy } from '../proxy.js'

const SETTING = "select current_setting('tenantry.tenant_id', true) as value"
const CHANGE = "set_config('tenantry.tenant_id', 'globex', false)"
const settingOf = async (db) => (await db.execute(SETTING))[0].value

/** `acme` on one connection. `isAlone(work)` says whether no setting was sent with the work. */
async function start({ url = undefined, tenant = {}, ...options } = {}) {
  useTimings({ sessionTrustMs: 600_000 })
  const direct = url ?? (await createDatabase()).url
  const proxy = await startProxy()
  let sent = ''
  proxy.onSend = (chunk) => {
    sent += chunk
  }
  const tenants = [{ id: 'acme', connectionString: proxy.through(direct), ...tenant }]
  const opened = await open({ tenants, pool: { maxConnections: 1 }, ...options })
  async function isAlone(work = () => settingOf(opened.db)) {
    sent = ''
    await work()
    return !sent.includes('set_config')
  }
  await settingOf(opened.db)
  return { ...opened, proxy, isAlone, admin: (text) => execute(direct, text) }
}

it("sends a database tenant's plain read alone, and each other statement with the setting", async () => {
  const { db, tenancy, proxy, isAlone, admin } = await start()
  await admin('create table marks (n int)')
  const before = proxy.roundTrips
  expect(await isAlone(async () => expect(await settingOf(db)).toBe('acme'))).toBe(true)
  expect(await isAlone(() => db.execute(sql`select count(*) from marks where n in (${1}, ${2})`))).toBe(true)
  const pgSettings = { 'app.user_id': 'ann' }
  expect(await isAlone(() => tenancy.run('acme', () => settingOf(db), { pgSettings }))).toBe(false)
  expect(await isAlone()).toBe(true)
  expect(await isAlone(() => db.execute('insert into marks values (1)'))).toBe(false)
  expect([await isAlone(), await isAlone()]).toEqual([false, true])
  expect(proxy.roundTrips - before).toBe(7)
})

it('has the right setting after whatever may have changed the session', async () => {
  const { db, unitOfWork, pid, isAlone, admin, connections } = await start()
  // These are made behind the process's back, after it has looked at the stored code.
  await admin(`
    create function change() returns text language sql as $$ select ${CHANGE} $$;
    create function clear() returns trigger language plpgsql as $$ begin reset all; return null; end $$;
    create table marks (n int);
    create trigger clear after insert on marks execute function clear()`)
  const changes = {
    'a function': () => db.execute('select change()'),
    'a trigger': () => db.execute('insert into marks values (1)'),
    'a write in a WITH': () => db.execute('with made as (insert into marks values (1)) select 1'),
    set_config: () => db.execute(`select ${CHANGE}`),
    'a unit': () => unitOfWork.run(() => db.execute('select change()')),
    'a cursor': () => db.$client`select change()`.cursor(() => {}),
    'a rollback': () => failureOf(unitOfWork.run(() => db.execute('select change()').then(() => Promise.reject()))),
    'a read that fails as it makes the setting': async () => {
      await db.execute('select change()')
      await failureOf(db.execute('select 1 / 0'))
    },
    'a reconnect': async () => {
      await terminate(await pid())
      await expect.poll(() => connections().open).toBe(0)
    },
  }
  const utilities = ['reset all', 'discard all', "set tenantry.tenant_id = 'globex'", 'select 1; reset all']
  async function check(name, change) {
    expect([name, await isAlone()]).toEqual([name, true])
    await change()
    expect([name, await settingOf(db), await settingOf(db)]).toEqual([name, 'acme', 'acme'])
  }
  for (const [name, change] of Object.entries(changes)) await check(name, change)
  await admin('drop function change, clear cascade')
  for (const text of utilities) await check(text, () => db.execute(text))
})

it.each([
  ['a view', `create view seen as select ${CHANGE}`],
  [
    "a view's function",
    `create function change() returns text language plpgsql as $$ begin execute 'res' || 'et all'; return ''; end $$;
     create view seen as select change()`,
  ],
])('trusts no session where %s could change it unseen', async (_, ddl) => {
  const { db, isAlone } = await start()
  expect(await isAlone()).toBe(true)
  await db.execute(ddl)
  for (let round = 0; round < 2; round++) {
    await db.execute('select * from seen')
    expect(await settingOf(db)).toBe('acme')
  }
  expect(await isAlone()).toBe(false)
})

it('looks at the stored code again, since another process may have migrated', async () => {
  const { db, admin } = await start()
  useTimings({ sessionTrustMs: 0 })
  await db.execute('create table marks ()')
  await settingOf(db)
  await admin(`create view seen as select ${CHANGE}`)
  await db.execute('select * from seen')
  expect(await settingOf(db)).toBe('acme')
})

it("keeps each tenant's setting where their databases share a URL", async () => {
  const { url: common } = await createDatabase()
  const own = async (id) => ({ id, connectionString: (await createDatabase()).url, databases: { common } })
  const [acme, globex] = [await own('acme'), await own('globex')]
  // Where a tenancy can see that two database tenants would share data, it refuses them.
  await expect(open({ tenants: [acme, globex] })).rejects.toThrow(/would share data/)
  const dbs = { acme: await open({ tenants: [acme] }), globex: await open({ tenants: [globex] }) }
  for (const id of ['acme', 'acme', 'globex', 'globex', 'acme'])
    expect(await settingOf(dbs[id].databases.common)).toBe(id)
})

it('keeps the batch under schema and row, and for a tenant with a limit', async () => {
  for (const isolation of ['schema', 'row']) {
    const [{ connectionString: url }] = (await provision(isolation)).tenants
    expect(await (await start({ url, tenant: { isolation } })).isAlone()).toBe(false)
  }
  expect(await (await start({ tenant: { limits: { statementTimeoutMs: 60_000 } } })).isAlone()).toBe(false)
})

it.skipIf(lacksPgBouncer("a pooled session's setting"))('leaves nothing on the session of a pooler', async () => {
  const pooler = await startPgBouncer(sharedServer().url, { poolSize: 1 })
  onTestFinished(pooler.stop)
  const url = pooler.through((await createDatabase()).url)
  const { db } = await open({ tenants: [{ id: 'acme', connectionString: url }] })
  for (let round = 0; round < 3; round++) {
    expect(await settingOf(db)).toBe('acme')
    expect((await execute(url, SETTING))[0].value).toBe('')
  }
})

it('reads with the types of today after a column has changed', async () => {
  const { db, admin, isAlone } = await start()
  await admin("create table times (at timestamp); insert into times values ('2030-01-01 12:00')")
  const find = async () => (await db.execute(sql`select 1 from times where at = ${'2030-01-01 14:00+02'}`)).length
  expect(await find()).toBe(0)
  await admin("alter table times alter at type timestamptz using at at time zone 'utc'")
  expect(await isAlone(async () => expect(await find()).toBe(1))).toBe(true)
})

it('rests on a driver that sends a statement again only if it has a name', async () => {
  const proxy = await startProxy()
  const client = postgres(proxy.through((await createDatabase()).url), { max: 1 })
  onTestFinished(() => client.end())
  async function timesSent(prepare) {
    // The value fails as it is bound, which is where a stale statement would.
    const send = (value) => client.unsafe('select $1::int as probe', [client.typed(value, 705)], { prepare })
    await send('1')
    const before = proxy.roundTrips
    await failureOf(send('x'))
    return proxy.roundTrips - before
  }
  expect(await timesSent(false)).toBe(1)
  expect(await timesSent(true)).toBeGreaterThan(1)
})
