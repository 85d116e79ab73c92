import { sql } from 'drizzle-orm'
import { beforeAll, describe, expect, it } from 'vitest'
import { failureOf, open, provision } from '../../fixtures.js'

const LOCAL_FORM = 'set_config(name, value, true)'
const DECIDED = "the tenant's isolation decides them"

const REFUSED = [
  ["select set_config('app.user', 'x', false)", LOCAL_FORM],
  [`SELECT pg_catalog."set_config" /* a */ ('app.user', concat('a', 'b', true), 'f')`, LOCAL_FORM],
  ["select set_config('app.user', 'x', null)", LOCAL_FORM],
  ["select set_config('app.user', 'x', true and false)", LOCAL_FORM],
  ["select set_config('app.user', set_config('app.other', 'x', false), true)", LOCAL_FORM],
  ["select set_config('search' || '_path', 'x', true)", LOCAL_FORM],
  ["select set_config(E'\\x72ole', 'x', true)", LOCAL_FORM],
  [sql`select set_config(${'app.user'}, ${'x'}, ${false})`, LOCAL_FORM],
  [sql`with a as (select set_config('app.user', 'x', ${'off'}::boolean)) select * from a`, LOCAL_FORM],
  ["do $$ begin perform set_config('app.user', 'x', false); end $$", LOCAL_FORM],
  ["select set_config('Search_Path', 'tenant_globex', true)", DECIDED],
  ["select 1; select set_config($a$role$a$, 'postgres', true)", DECIDED],
  [sql`select set_config(${'tenantry.tenant_id'}::text, ${'globex'}, true)`, DECIDED],
  ["do $$ begin if true then set local tenantry.tenant_id = 'globex'; end if; end $$", DECIDED],
  ["do 'begin execute ''set work_mem = 100''; end'", 'SET LOCAL'],
  ["update pg_catalog.pg_settings set setting = '100' where name = 'work_mem'", 'SET LOCAL'],
  ['select pg_advisory_lock(7)', 'pg_advisory_xact_lock()'],
  ['select * from pg_catalog.PG_ADVISORY_LOCK_SHARED (7)', 'pg_advisory_xact_lock()'],
  [sql`select "pg_try_advisory_lock"(${7})`, 'pg_try_advisory_xact_lock()'],
  ['explain analyze select pg_try_advisory_lock_shared(1, 2)', 'pg_try_advisory_xact_lock()'],
  ['select setseed(0)', 'md5('],
  ['select set_limit(1)', 'SET LOCAL pg_trgm'],
  ["select dblink_connect('a')", 'dblink()'],
  ['select 1 into temp kept', 'ON COMMIT DROP'],
  ['select 1 into pg_temp.kept', 'ON COMMIT DROP'],
  ['create table pg_temp.kept (a int)', 'ON COMMIT DROP'],
  [`select U&"set\\005fconfig"('app.user', 'x', false)`, LOCAL_FORM],
  [`select U&"set!005fconfig" uescape '!' ('app.user', 'x', false)`, 'U&'],
  [sql`select set_config('tenantry.' || ${'tenant_id'}, 'x', true)`, LOCAL_FORM],
  ["select set_config('app.user', 'x', false)", 'pgSettings'],
  ["set app.user_id = 'x'", 'pgSettings'],
  ['select pg_advisory_lock(7)', 'unitOfWork.lock'],
  ...[
    'explain analyze create temp table kept as select * from notes',
    'EXPLAIN (format json, ANALYSE) create local temporary table kept as table notes',
    'explain ("analyze") create table pg_temp.kept as select 1',
    'explain analyze verbose select 1 into temp kept',
    'create table if not exists pg_temp_3.kept (a int)',
    'create unlogged table shop."pg_temp".kept (a int)',
    'create or replace temp recursive view kept (a) as select 1',
    "create function pg_temp.kept() returns int language sql as 'select 1'",
    'create extension citext schema pg_temp',
    'select 1 into unlogged table pg_temp.kept',
    'select 1 as insert into temp kept',
    'do $$ declare r record; begin for r in explain analyze create temp table kept as select 1 loop end loop; end $$',
    'do $$ begin do $a$ begin create temp table kept (a int); end $a$; end $$',
    "do $$ begin execute 'create ' || 'temp table ' || quote_ident('kept') || ' (a int)'; end $$",
    'do $$ begin drop table if exists kept; create temp table kept (a int); end $$',
    'do $$ begin create temp table kept (a int); if false then drop table kept; end if; end $$',
    'do $$ begin create temp table kept (a int); if true then return; end if; drop table kept; end $$',
  ].map((text) => [text, 'ON COMMIT DROP']),
]

describe.each(['schema', 'row'])('session state under %s isolation', (isolation) => {
  let place
  const start = () => open({ tenants: place.tenants, pool: { maxConnections: 1 } })
  beforeAll(async () => {
    place = await provision(isolation)
  })

  it('is refused when a function call would make it, with the form to use instead', async () => {
    const { db, connections } = await start()
    for (const [index, [query, advice]] of REFUSED.entries()) {
      const expected = { code: 'STATEMENT_REFUSED', message: expect.stringContaining(advice) }
      expect(await failureOf(db.execute(query)), `case ${index}`).toMatchObject(expected)
    }
    expect(connections().open).toBe(0)
  })

  it('is judged by the parameters of each run of a statement', async () => {
    const { db } = await start()
    const set = (name, isLocal) => db.$client`select set_config(${name}, 'x', ${isLocal}) as value`
    expect([...(await set('app.user', true))]).toEqual([{ value: 'x' }])
    expect(await failureOf(set('app.user', false))).toMatchObject({ code: 'STATEMENT_REFUSED' })
    expect(await failureOf(set('role', true))).toMatchObject({ code: 'STATEMENT_REFUSED' })
  })

  it('may be made for one transaction, and the next tenant finds none of it', async () => {
    const { db, unitOfWork, of } = await start()
    const state = `select current_setting('app.user') as name,
      (select count(*)::int from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()) as locks`
    const inside = await unitOfWork.run(async () => {
      await db.execute("select set_config('app.user', lower('X'), 't'::pg_catalog.bool), pg_advisory_xact_lock(7)")
      await db.execute('create temp table scratch (a int) on commit drop; insert into pg_temp.scratch values (1)')
      return db.execute(state)
    })
    const after = await (await of('globex')).db.execute(state)
    expect([...inside, ...after]).toEqual([
      { name: 'x', locks: 1 },
      { name: '', locks: 0 },
    ])
  })

  it('lets through what leaves nothing behind', async () => {
    const { db, unitOfWork } = await start()
    const harmless = [
      'explain create temp table planned as select 1',
      'explain analyze create temp table scratch on commit drop as select 1 as a',
      'create index on pg_temp.scratch (a)',
      'insert into pg_temp.scratch values (1)',
      'with one as (select 1) insert into pg_temp.scratch table one',
      'do $$ begin create temp table gone (a int); insert into gone values (1); drop table gone; end $$',
      "do $$ begin execute 'create temp table ' || quote_ident('set_limit') || ' (a int) on commit drop'; end $$",
      'insert into set_limit (a) values (1)',
      'select 1 as U&"d\\0061ta"',
      sql`select set_config('app.' || ${'user'}, 'x', cast(true as boolean))`,
      `select set_config(key, value, (true)) from json_each_text('{"app.user": "x"}')`,
    ]
    await unitOfWork.run(async () => {
      for (const query of harmless) await db.execute(query)
    })
    expect([...(await db.execute('select from pg_class where relnamespace = pg_my_temp_schema()'))]).toEqual([])
  })

  it('warns once of a lock, a notification and a setting that are not what they seem', async () => {
    const { db, unitOfWork, of, logs } = await start()
    await unitOfWork.run(() => db.execute("select set_config('app.user', 'x', true); set local app.user_id = 'x'"))
    await db.execute("set local app.user_id = 'x'; select pg_notify(current_setting('tenantry.tenant_id'), 'x')")
    expect(logs).toEqual([])

    for (const each of [db, (await of('globex')).db]) {
      await each.execute("select pg_try_advisory_xact_lock(hashtext('nightly'))")
      await each.execute('notify changes')
      await each.$client.notify('changes', 'x')
      await each.execute(sql`select set_config('app.user_id', ${'7'}, true)`)
    }
    const naming = (text) => ({ tenantId: 'acme', message: expect.stringContaining(text) })
    expect(logs).toEqual([naming('unitOfWork.lock'), naming('NOTIFY'), naming('pgSettings')])
  })

  it('is not seen in strings, comments or names', async () => {
    const { db } = await start()
    const rows = await db.execute(
      `select 'pg_advisory_lock(7)' as " setseed (", u & "temp" as set_config from (values (3, 1)) v (u, temp) -- setseed(0)`,
    )
    expect([...rows]).toEqual([{ ' setseed (': 'pg_advisory_lock(7)', set_config: 1 }])
    await db.execute(`do $$ declare temp int; load int := 1; begin
      select case when true then load else load end into temp from (select) a; update notes set text = text; end $$`)
  })
})

it('a tenant with a database of its own may keep session state, with a warning for a setting of the application', async () => {
  const { db, logs } = await open({ tenants: (await provision('database')).tenants, pool: { maxConnections: 1 } })
  await db.execute(
    "select set_config('work_mem', '8MB', false), pg_advisory_lock(7), pg_advisory_xact_lock(8); notify a",
  )
  expect(logs).toEqual([])
  await db.execute("select set_config('app.user', 'x', false)")
  const rows = await db.execute("select current_setting('app.user') as name, pg_advisory_unlock(7) as held")
  expect([...rows]).toEqual([{ name: 'x', held: true }])
  await db.execute("set app.user_id = 'y'")
  await db.execute("select set_config('app.user', 'x', true)")
  expect(logs.map(({ message }) => message)).toEqual([
    expect.stringMatching(/another user's may.*pgSettings/),
    expect.stringMatching(/end with their own statement.*pgSettings/),
  ])
})
