import { DrizzleQueryError, eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import * as core from 'drizzle-orm/pg-core'
import pg from 'pg'
import postgres from 'postgres'
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest'
import { failureOf, open, provision } from '../fixtures.js'
import * as schema from '../schema.js'

const { notes, samples, isDrizzle1, relations } = schema
const EXTRA = `create domain positive as int check (value > 0);
  create table pairs (id int primary key, other int references pairs deferrable initially deferred, size positive);
  create table shapes (spot point, spots point[], pair point, pairs point[], edges line[], bits bit(2)[], macs macaddr8[], wait interval);`

const shapes = core.pgTable('shapes', {
  spot: core.point({ mode: 'xy' }),
  spots: core.point({ mode: 'xy' }).array(),
  pair: core.point(),
  pairs: core.point().array(),
  edges: core.line().array(),
  bits: core.bit({ dimensions: 2 }).array(),
  macs: core.macaddr8().array(),
  wait: core.interval(),
})

let place
let pool
beforeAll(async () => {
  place = await provision('schema', EXTRA)
  pool = new pg.Pool({
    connectionString: place.url,
    max: 1,
    options: '-c search_path=tenant_acme -c tenantry.tenant_id=acme',
  })
})
afterAll(() => pool.end())

const start = (options = {}) => open({ tenants: place.tenants, schema, results: 'node-postgres', ...options })

/** Runs `work` on empty tables through each driver, and gives the outcome once it is the same. */
async function compare(db, work) {
  const outcomes = []
  for (const each of [drizzle({ client: pool, ...(isDrizzle1 ? { relations } : { schema }) }), db]) {
    await pool.query('delete from notes; delete from samples; delete from pairs; delete from shapes')
    outcomes.push(await work(each))
  }
  expect(outcomes[1]).toEqual(outcomes[0])
  return outcomes[1]
}

const shapeOf = ({ command, rowCount, oid, rows, fields }) => ({
  ...{ command, rowCount, oid, rows },
  fields: fields.map(({ name, tableID, columnID, dataTypeID, format }) => ({
    name,
    tableID,
    columnID,
    dataTypeID,
    format,
  })),
})

it('gives the results that drizzle gives over pg', async () => {
  const { db } = await start()
  const [inserted] = await compare(db, async (on) => [
    shapeOf(await on.insert(notes).values([1, 2].map((id) => ({ id, text: 'a' })))),
    shapeOf(await on.update(notes).set({ text: 'b' }).where(eq(notes.id, 3))),
    shapeOf(await on.execute(sql`select id, text, 1 as twice, 2 as twice from notes order by id`)),
    shapeOf(await on.execute(sql`select id from notes where false`)),
    shapeOf(await on.execute(sql`comment on table notes is 'x'`)),
    shapeOf(await on.execute(sql`create index if not exists by_text on notes (text)`)),
    (await on.execute(sql`select 1 as a; update notes set text = 'c'`)).map(shapeOf),
    await on.$count(notes),
    await on.query.notes.findMany({ with: { samples: true } }),
    await on
      .select()
      .from(notes)
      .where(eq(notes.id, sql.placeholder('id')))
      .prepare('one')
      .execute({ id: 1 }),
    await on.transaction(async (tx) => shapeOf(await tx.delete(notes).where(eq(notes.id, 1)))),
    await on.delete(notes).returning(),
  ])
  expect(inserted).toMatchObject({ command: 'INSERT', rowCount: 2, rows: [] })
  const { fields } = await db.execute('select 1')
  expect(() => fields[0].dataTypeSize).toThrow('a field has no dataTypeSize')
})

const VALUES = {
  ...{ bool: ['t', 'f'], int2: ['-3'], int4: ['7'], int8: ['9007199254740993'], oid: ['4000000000'], money: ['1.5'] },
  ...{ float4: ['1.5', 'NaN'], float8: ['-1e-7', '-Infinity'], numeric: ['1.10'], bytea: ['\\x00ff5c', ''] },
  ...{ text: ['a "b", {c}\\', '', 'NULL', 'é😀'], varchar: ['a'], 'char(3)': ['a'], name: ['a'], '"char"': ['a'] },
  ...{ json: ['{"a": [1]}', '"1"', 'null'], jsonb: ['{"a": "\\""}', '3'], xml: ['<a/>'], 'bit(2)': ['10'] },
  date: ['2024-02-29', '0044-03-15 BC', '0099-12-31', 'infinity'],
  timestamp: ['2024-07-01 01:02:03.456789', '2024-01-01 00:00:00.5', '12345-01-01', '-infinity'],
  timestamptz: ['2024-07-01 01:02:03.04+05:30', '0001-01-01 00:00:00+00 BC'],
  ...{ time: ['01:02:03'], timetz: ['01:02:03+02'], interval: ['1 year 2 days -03:04:05.5', '0'] },
  ...{
    point: ['(1.5,-2)'],
    circle: ['<(1,2),3>'],
    line: ['{1,2,3}'],
    box: ['(1,1),(0,0)'],
    polygon: ['((0,0),(1,1))'],
  },
  ...{
    inet: ['10.0.0.1'],
    cidr: ['10.0.0.0/8'],
    macaddr: ['08:00:2b:01:02:03'],
    macaddr8: ['08:00:2b:01:02:03:04:05'],
  },
  ...{
    numrange: ['[1,2)'],
    int4range: ['[1,2)'],
    tsvector: ['a b'],
    regproc: ['now'],
    mood: ['calm'],
    positive: ['1'],
  },
  uuid: ['a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
}

function inTimeZone(zone) {
  vi.stubEnv('TZ', zone)
  onTestFinished(() => void vi.unstubAllEnvs())
}

it('reads each type, and arrays of it, as pg does', async () => {
  inTimeZone('America/St_Johns')
  const { db } = await start()
  for (const [type, texts] of Object.entries(VALUES)) {
    const values = [...texts.map((text) => `'${text}'::${type}`), `null::${type}`]
    const list = [...values, `array[${values}]`, `array[array[${values}]]`, `'{}'::${type}[]`]
    await compare(db, async (on) => ({
      [type]: (await on.execute(`select ${list.map((value, at) => `${value} as c${at}`)}`)).rows,
      selected: await on
        .select(Object.fromEntries(list.map((value, at) => [`c${at}`, sql.raw(value)])))
        .from(sql`(select) s`),
    }))
  }
})

it('writes parameters as pg does, and undefined as null', async () => {
  inTimeZone('America/St_Johns')
  const { db } = await start()
  const date = new Date('2024-07-01T01:02:03.004Z')
  const cases = [
    ...[undefined, null, 1.5, 7n, true, date, { a: [date] }, { toPostgres: () => 'own' }, new URL('a:b')].map((v) => [
      v,
      'text',
    ]),
    ...['{"a": 1}', '"1"', '1', 1, 2n, true, { a: 1 }, []].map((value) => [value, 'jsonb']),
    ...[Buffer.from([0, 255]), new Uint16Array([1, 2]), 'abc'].map((value) => [value, 'bytea']),
    ...['timestamp', 'timestamptz', 'date'].map((type) => [date, type]),
    [['a"\\', null, undefined, 'NULL', { a: 1 }], 'text[]'],
    [
      [
        [1, 2],
        [3, null],
      ],
      'int[]',
    ],
    [[Buffer.from([92])], 'bytea[]'],
    [[date], 'timestamp[]'],
    ['yes', 'bool'],
  ]
  const read = (on, [value, type]) => on.execute(sql`select (${sql.param(value)}::${sql.raw(type)})::text as value`)
  const results = await compare(db, (on) => Promise.all(cases.map(async (each) => (await read(on, each)).rows)))
  expect(results[0]).toEqual([{ value: null }])
})

it("stores and reads drizzle's columns as over pg", async () => {
  const { db } = await start()
  const at = new Date('2024-07-01T01:02:03.004Z')
  const sample = {
    ...{ noteId: 1, at, local: '2024-01-01 01:02:03', day: '2024-02-29', document: { a: '1' }, loose: [1, 'a'] },
    ...{ price: '1.10', big: 2n ** 60n, bytes: Buffer.from([0, 1]), mood: 'calm', moods: ['calm', 'cross, "very"'] },
    ...{ times: [at], prices: ['1.10'], bigs: [2n ** 60n], documents: [{ a: 1 }, { b: [2] }] },
  }
  const shape = {
    ...{ spot: { x: 1, y: 2 }, spots: [{ x: 1, y: 2 }], pair: [1, 2], pairs: [[1, 2]], edges: [[1, 2, 3]] },
    ...{ bits: ['10'], macs: ['08:00:2b:01:02:03:04:05'], wait: '1 day' },
  }
  const [[stored]] = await compare(db, async (on) => [
    await on
      .insert(samples)
      .values([sample, { document: '123', loose: 'text' }])
      .returning(),
    await on.insert(shapes).values(shape).returning(),
    (await on.execute('select s::text from samples s union all select s::text from shapes s')).rows,
    await on.select({ id: samples.noteId }).from(samples).where(sql`${samples.document} @> ${'{"a": "1"}'}`),
  ])
  expect(stored).toMatchObject(sample)
})

it('gives errors the fields that they have over pg', async () => {
  const { db, unitOfWork } = await start()
  const FIELDS = 'message code severity detail hint position where schema table column dataType constraint routine'
  const fieldsOf = async (work) => {
    const error = await failureOf(work)
    const names = [...FIELDS.split(' '), 'internalQuery', 'internalPosition']
    return {
      isWrapped: error instanceof DrizzleQueryError,
      ...Object.fromEntries(names.map((name) => [name, error.cause[name]])),
    }
  }
  const [duplicate] = await compare(db, async (on) => [
    await fieldsOf(on.execute('insert into pairs values (1), (1)')),
    await fieldsOf(on.insert(notes).values({ text: null }).returning({ id: notes.id })).then((e) => ({
      ...e,
      detail: 0,
    })),
    await fieldsOf(on.execute('insert into pairs values (1, null, -1)')),
    await fieldsOf(on.execute("do $$ begin execute 'select nothing'; end $$")),
    await fieldsOf(on.transaction((tx) => tx.execute('insert into pairs values (1, 2)'))),
  ])
  expect(duplicate).toMatchObject({ constraint: 'pairs_pkey', table: 'pairs', schema: 'tenant_acme' })
  const atCommit = await failureOf(unitOfWork.run(() => db.execute('insert into pairs values (1, 2)')))
  expect(atCommit.constraint).toBe('pairs_other_fkey')
})

it("reads a type with the application's own parser, and still guards parameters", async () => {
  const { db } = await start({ postgres: { types: { bigint: postgres.BigInt } } })
  expect((await db.execute(sql`select 1::int8 as n, set_config(${'app.a'}, 'b', true)`)).rows).toEqual([
    { n: 1n, set_config: 'b' },
  ])
  const foreign = await failureOf(db.execute(sql`select nextval(${'tenant_globex.notes_id_seq'})`))
  expect(foreign.code).toBe('STATEMENT_REFUSED')
})
