import { sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { failureOf, ISOLATIONS, open, provision } from '../fixtures.js'
import { startProxy } from '../proxy.js'

const TYPES = `
  create type tone as enum ('low', 'NULL', '{a, "b"} \\ c', '');
  create domain amount as int; create domain small_amount as amount; create domain flag as boolean;
  create domain paper as jsonb; create domain tones as tone[]; create domain frame as box; create domain label as text;
  create domain blob as bytea; create type pair as (a int, b text);`

const VALUES = [
  `enum_range(null::tone)`,
  `array[['low', null], ['', 'NULL']]::tone[]`,
  `'[0:1]={low,low}'::tone[]`,
  `'{}'::tone[]`,
  `'{low}'::tones`,
  `array['{low}'::tones, '{}'::tones]`,
  `'{a, "b"} \\ c'::tone`,
  `array[1, null]::small_amount[]`,
  `array[true]::flag[]`,
  `array['{"a": [1, "\\""]}']::paper[]`,
  `array['(1,1),(0,0)', '(2,2),(0,0)']::frame[]`,
  `array['\\x00ff']::blob[]`,
  `array[(1, 'a b')]::pair[]`,
]
const SELECT = `select ${VALUES.map((value, index) => `case when n > 1 then ${value} end as v${index}`).join(', ')}
  from generate_series(1, 3) as n`

describe.each(ISOLATIONS)('a type that is newer than the connection, under %s isolation', (isolation) => {
  /** `plain` connects after the types were made, and the tenant before. */
  async function start(options = {}) {
    const place = await provision(isolation)
    const proxy = await startProxy()
    const tenants = [{ ...place.tenants[0], connectionString: proxy.through(place.tenants[0].connectionString) }]
    const opened = await open({ tenants, pool: { maxConnections: 1 }, ...options })
    await opened.pid()
    const client = postgres(place.url, { connection: { search_path: 'tenant_acme, public' }, ...options.postgres })
    onTestFinished(() => client.end())
    return { ...opened, proxy, plain: drizzle({ client }), makeTypes: () => place.admin(TYPES) }
  }
  const WAYS = {
    'on its own': ({ db }) => db.execute(SELECT),
    'in a unit': ({ db }) => db.transaction((tx) => tx.execute(SELECT)),
    'in a script': async ({ db }) => (await db.execute(`${SELECT}; select 1`))[0],
  }

  it.each(Object.keys(WAYS))('comes as plain drizzle gives an older one, %s', async (way) => {
    const started = await start()
    await started.makeTypes()
    const expected = [...(await started.plain.execute(SELECT))]
    expect(expected[1]).toMatchObject({ v0: ['low', 'NULL', '{a, "b"} \\ c', ''], v7: [1, null] })
    for (const _ of [1, 2]) expect([...(await WAYS[way](started))]).toEqual(expected)
  })

  it('comes as an array in a selected expression, and is looked up once', async () => {
    const { db, proxy, makeTypes } = await start()
    await makeTypes()
    const fields = { list: sql`'{low}'::tone[]`, one: sql`'{a, "b"} \\ c'::tone` }
    const query = db.select(fields).from(sql`(select) as nothing`)
    const expected = [{ list: ['low'], one: '{a, "b"} \\ c' }]
    expect(await query.prepare('tones').execute()).toEqual(expected)
    proxy.roundTrips = 0
    expect(await query).toEqual(expected)
    expect(proxy.roundTrips).toBe(1)
  })

  it('comes as an array to a unit whose snapshot is older', async () => {
    const { db, unitOfWork, pid, makeTypes } = await start()
    const read = () =>
      pid()
        .then(makeTypes)
        .then(() => db.execute(`select array[(1, 'a')]::pair[] as list`))
    expect([...(await unitOfWork.run(read, { isolationLevel: 'repeatable read' }))]).toEqual([{ list: ['(1,a)'] }])
  })

  it("follows the driver's options", async () => {
    const text = `select '{low}'::tone[] as tone_list`
    for (const options of [{ transform: postgres.camel }, { fetch_types: false }]) {
      const { db, plain, makeTypes } = await start({ postgres: options })
      await makeTypes()
      expect([...(await db.execute(text))]).toEqual([...(await plain.execute(text))])
    }
  })

  it('gets the parameters that plain drizzle sends for an older one', async () => {
    const { db, plain, makeTypes } = await start()
    await makeTypes()
    const bytes = [Buffer.from([255, 92, 1]), Buffer.from([0]), Buffer.from('plain é'), new Uint8Array([7, 200])]
    const cases = [
      ...bytes.map((value) => ['blob', value]),
      ['blob[]', bytes],
      ['text', Buffer.from('a\\b')],
      ['varchar[]', [Buffer.from('a\\b')]],
      ['label', Buffer.from('é')],
      ['tone[]', []],
      ['tone[]', [['low'], [null]]],
      ['tones', ['{a, "b"} \\ c']],
      ['amount[]', [1, null]],
      ['flag', true],
    ]
    for (const [type, value] of cases) {
      const query = sql`select ${sql.param(value)}::${sql.raw(type)}::text as stored`
      expect([...(await db.execute(query))], type).toEqual([...(await plain.execute(query))])
    }
  })

  it('refuses bytes that would read differently as text, and takes them the next time', async () => {
    const { db, makeTypes } = await start()
    await makeTypes()
    const value = Buffer.from('a\\\\b')
    const query = sql`select ${value}::blob as stored`
    expect(await failureOf(db.execute(query))).toMatchObject({ code: 'STATEMENT_REFUSED' })
    expect([...(await db.execute(query))]).toEqual([{ stored: value }])
  })
})
