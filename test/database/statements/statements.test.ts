import { eq, sql } from 'drizzle-orm'
import * as pg from 'drizzle-orm/pg-core'
import { beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { createRole, execute, failureOf, ISOLATIONS, open, provision } from '../fixtures.js'
import { startProxy } from '../proxy.js'
import * as schema from '../schema.js'

const { notes, samples, isDrizzle1 } = schema
const { placeholder } = sql
const probes = pg.pgTable('samples', { id: pg.integer('note_id'), value: pg.text() })
const unpooled = lacksPgBouncer('statements through a pooler with no setting')

const preparedOn = async (db) =>
  (await db.execute('select statement from pg_prepared_statements')).map((row) => row.statement.split('\n')[0])

/** The same insert and select, built for each run or prepared once. */
function queriesOn(db, way) {
  const ready = (build) => {
    const prepared = way === 'prepared' && build().prepare('probe')
    return (values) => (prepared || build()).execute(values)
  }
  const byValue = eq(probes.value, placeholder('value'))
  return {
    insert: ready(() => db.insert(probes).values({ id: placeholder('id'), value: placeholder('value') })),
    find: ready(() => db.select({ id: probes.id }).from(probes).where(byValue)),
    read: ready(() =>
      db
        .select({ value: probes.value })
        .from(probes)
        .where(eq(probes.id, placeholder('id'))),
    ),
  }
}

describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
  let place
  const start = (pool = {}, tenants = place.tenants) => open({ schema, tenants, pool: { maxConnections: 1, ...pool } })
  const through = (hop) => place.tenants.map((t) => ({ ...t, connectionString: hop.through(t.connectionString) }))
  const addColumn = (type) => place.admin(`alter table samples add value ${type}`)
  const changeTo = (type) => place.admin(`alter table samples alter value type ${type} using value::${type}`)
  beforeAll(async () => {
    place = await provision(isolation)
  })
  beforeEach(() => place.admin('truncate notes, samples; alter table samples drop if exists value'))

  it('prepares what the application prepares, and nothing else', async () => {
    for (const prepare of [true, false]) {
      const { db, unitOfWork, add, texts } = await start({ prepare })
      const query = db
        .select()
        .from(notes)
        .where(eq(notes.id, placeholder('id')))
        .prepare('by_id')
      for (const id of [1, 2, 3])
        await Promise.all([add('a'), texts(), unitOfWork.run(() => texts()), query.execute({ id })])
      expect(await preparedOn(db)).toEqual(prepare ? [`/* tenant=acme */; ${query.getQuery().sql}`] : [])
    }
  })

  it('keeps using a prepared statement that looks a row up by a text column', async () => {
    const { db } = await start()
    const query = db
      .select()
      .from(notes)
      .where(eq(notes.text, placeholder('text')))
      .prepare('by_text')
    for (const text of ['a', 'b', 'c']) await query.execute({ text })
    const runs = await db.execute('select (generic_plans + custom_plans)::int as runs from pg_prepared_statements')
    expect([...runs]).toEqual([{ runs: 3 }])
  })

  it.each([true, false])('takes one round trip for a statement, even its first time (prepare: %s)', async (prepare) => {
    const proxy = await startProxy()
    const { db, unitOfWork } = await start({ prepare }, through(proxy))
    await db.execute('select')
    const tripsOf = async (send) => {
      proxy.roundTrips = 0
      await send()
      return proxy.roundTrips
    }
    const row = { at: new Date(), document: { a: 1 }, big: 1n, mood: 'calm', moods: ['calm'], noteId: 1, day: null }
    const prepared = db
      .select()
      .from(notes)
      .where(eq(notes.text, placeholder('text')))
      .prepare('by_text')
    const sends = [
      () => db.insert(samples).values(row).returning(),
      () =>
        db.query.notes.findMany({
          where: isDrizzle1 ? { text: 'a' } : eq(notes.text, 'a'),
          with: { samples: true },
          limit: 3,
        }),
      () => db.execute(sql`select now() > ${new Date()} and ${true}`),
      // Under drizzle 1.0 the driver asks whether an array or an object is meant as JSON.
      ...(isDrizzle1 ? [] : [() => db.$client`select 1 = any(${[1, 2]}), ${{ a: 1 }}::jsonb`]),
      () => db.execute('show work_mem'),
      () => prepared.execute({ text: 'a' }),
    ]
    for (const send of [...sends, ...sends]) {
      expect(await tripsOf(send), String(send)).toBe(1)
      const inUnit = await unitOfWork.run(async () => [await tripsOf(send), await tripsOf(send)])
      expect(inUnit, String(send)).toEqual([1, 1])
    }
  })

  describe.each(['built each time', 'prepared'])('a statement that is %s', (way) => {
    it.each([
      ['timestamp', 'timestamptz', '2030-01-01 00:00', '2030-05-01 12:00+05:30'],
      ['date', 'timestamp', '2030-01-01', '2030-05-01 12:34'],
      ['real', 'double precision', 1, 0.123456789012],
      ['integer', 'bigint', 1, 2 ** 40],
      ['integer', 'numeric', 1, 1.5],
      ['integer', 'text', 1, '007'],
      ['jsonb', 'text', '{}', '{"b":1,  "a":2}'],
      ['text', 'integer', '1', '2'],
      ['text', 'char(9)', 'a', 'b '],
      ['uuid', 'text', '0'.repeat(32), 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'],
    ])('stores and finds what was sent after %s becomes %s', async (from, to, before, after) => {
      await addColumn(from)
      const { insert, find } = queriesOn((await start()).db, way)
      for (const id of [1, 2]) await insert({ id, value: before }).then(() => find({ value: before }))
      await changeTo(to)
      for (const id of [3, 4]) await insert({ id, value: after })
      const stored = await place.admin(`select note_id as id from samples where value = '${after}'`)
      expect([...[stored].flat(2)]).toEqual([{ id: 3 }, { id: 4 }])
      expect(await find({ value: after })).toEqual([{ id: 3 }, { id: 4 }])
    })

    it('gives its rows after a column is widened, alone and in a unit of work', async () => {
      await addColumn('varchar(50)')
      const { db, unitOfWork } = await open({ tenants: place.tenants, pool: { maxConnections: 1 } })
      const { insert, read } = queriesOn(db, way)
      await insert({ id: 1, value: 'a' })
      const twice = async () => [...(await read({ id: 1 })), ...(await read({ id: 1 }))]
      await twice()
      await changeTo('varchar(200)')
      expect(await twice()).toEqual([{ value: 'a' }, { value: 'a' }])
      await changeTo('varchar(300)')
      expect(await unitOfWork.run(twice)).toEqual([{ value: 'a' }, { value: 'a' }])
    })

    it('runs once when its trigger fails with a code that a stale statement has too', async () => {
      await addColumn('text')
      await place.admin(`create sequence runs; grant all on runs to public;
        create function fail() returns trigger language plpgsql as $$ begin
          perform nextval('runs');
          if new.value = '42883' then perform missing(); end if;
          if new.value <> 'fine' then raise 'no $1' using errcode = new.value; end if;
          return new;
        end $$; create trigger fail before insert on samples for each row execute function fail()`)
      onTestFinished(() => place.admin('drop function fail cascade; drop sequence runs'))
      const { db, unitOfWork } = await start()
      const { insert } = queriesOn(db, way)
      for (const value of ['0A000', '26000', '42P05', '42883', '22003']) {
        await insert({ id: 1, value: 'fine' })
        expect((await failureOf(insert({ id: 1, value }))).cause.code).toBe(value)
        expect((await failureOf(unitOfWork.run(() => insert({ id: 1, value })))).cause.code).toBe(value)
      }
      expect([...(await db.execute('select last_value::int from runs'))]).toEqual([{ last_value: 15 }])
    })
  })

  it("runs a prepared statement on each tenant's own enum, and shares it with no other tenant", async () => {
    const { of } = await start()
    const tenants = [await of('acme'), await of('globex')]
    for (const { db } of [...tenants, ...tenants]) {
      const insert = (mood) => db.insert(samples).values({ mood }).returning({ mood: samples.mood }).prepare('add')
      expect(await insert('calm').execute()).toEqual([{ mood: 'calm' }])
      expect(await insert(sql`'calm'`).execute()).toEqual([{ mood: 'calm' }])
    }
    if (isolation !== 'database') expect(await preparedOn(tenants[0].db)).toHaveLength(4)
  })

  it('compares with a Date in raw SQL', async () => {
    const { db } = await start()
    const rows = await db.execute(sql`select now() > ${new Date(0)} as later, ${Buffer.from('a')}::bytea as bytes`)
    expect([...rows]).toEqual([{ later: true, bytes: Buffer.from('a') }])
  })

  it("carries the tenant's value in the setting exactly, whatever it holds", async () => {
    const tenantValue = 'Org_é\'\\"; $1 --'
    const { db, unitOfWork } = await start({}, [{ ...place.tenants[0], tenantValue }])
    const read = async () => (await db.execute('show tenantry.tenant_id'))[0]['tenantry.tenant_id']
    const [{ value }] = await db.execute("select current_setting('tenantry.tenant_id') as value")
    expect([value, await read(), await unitOfWork.run(read)]).toEqual([tenantValue, tenantValue, tenantValue])
  })

  it.skipIf(unpooled)('works through PgBouncer with no setting, even if it prepares', async () => {
    const bouncer = await startPgBouncer(sharedServer().url, { poolSize: 2 })
    onTestFinished(bouncer.stop)
    const { db, unitOfWork, add, texts } = await start({ maxConnections: 6 }, through(bouncer))
    const prepared = db
      .insert(notes)
      .values({ text: placeholder('text') })
      .prepare('add')
    const work = () => Promise.all([add('a'), unitOfWork.run(() => add('b')), prepared.execute({ text: 'c' })])
    for (const _ of [1, 2, 3]) await Promise.all(Array.from({ length: 10 }, work))
    expect(await texts()).toHaveLength(90)
  })
})

it('plans the query of a small row tenant for that tenant, after a large one has run it often', async () => {
  const place = await provision('row', 'create index on notes (tenant_id);')
  await place.admin(`insert into notes (text, tenant_id) select 'a', case when n <= 20000 then 'acme' else 'globex' end
    from generate_series(1, 20005) n; analyze notes`)
  const { of } = await open({ schema, tenants: place.tenants, pool: { maxConnections: 1 } })
  // Within one statement the counters hold still, so the rows that the page has read are counted after it.
  const rowsRead = async ({ db, unitOfWork }) =>
    unitOfWork.run(async () => {
      const count = "select pg_stat_get_xact_tuples_fetched('notes_pkey'::regclass)::int as read"
      const [before] = await db.execute(count)
      await db.execute('select * from notes order by id limit 20')
      return (await db.execute(count))[0].read - before.read
    })
  const [large, small] = [await of('acme'), await of('globex')]
  for (let run = 0; run < 8; run++) await rowsRead(large)
  expect(await rowsRead(small)).toBeLessThan(1000)
})

it("shows a database tenant's rows to a process that was given no schema", async () => {
  const place = await provision('database')
  const app = await createRole(place.url)
  await execute(place.url, `grant select on notes to ${app.role}; insert into notes values (1, 'mine', 'acme')`)
  const { db, unitOfWork, texts } = await open({ tenants: [{ id: 'acme', connectionString: app.url }] })
  expect([await texts(), await unitOfWork.run(() => texts())]).toEqual([['mine'], ['mine']])
  await db.execute('do $$ begin assert exists (select from notes); end $$')
})

it('serves tables and enums that are dropped and made again with other types, as a test suite does', async () => {
  const { db } = await open({ tenants: (await provision('database')).tenants, pool: { maxConnections: 1 } })
  for (const type of ['char(1)', 'varchar(5)', 'varchar(9)', 'level', 'level', 'text']) {
    await db.execute(`drop schema public cascade; create schema public; create type level as enum ('a');
      create table samples (note_id int, value ${type})`)
    const { insert, read } = queriesOn(db, 'built each time')
    await insert({ id: 1, value: 'a' })
    for (const _ of [1, 2]) expect(await read({ id: 1 }), type).toEqual([{ value: 'a' }])
  }
})
