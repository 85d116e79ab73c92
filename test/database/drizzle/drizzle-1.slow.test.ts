import './use-drizzle-1.js'
import { DrizzleQueryError, defineRelations, sql } from 'drizzle-orm'
import * as pg from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { beforeAll, beforeEach, expect, it, onTestFinished } from 'vitest'
import { failureOf, open, provision } from '../fixtures.js'
import { notes, relations, samples } from '../schema.js'

let place
const start = (options = {}) => open({ tenants: place.tenants, relations, ...options })
beforeAll(async () => {
  place = await provision('schema')
})
beforeEach(() => place.admin('truncate notes, samples'))

function plainDrizzle(options = {}, driver = {}) {
  const client = postgres(place.url, { max: 1, connection: { search_path: 'tenant_acme' }, ...driver })
  onTestFinished(() => client.end())
  return drizzle({ client, relations, ...options })
}

it("makes db.query from the relations alone, with each tenant's own rows", async () => {
  const { of } = await start()
  for (const id of ['acme', 'globex']) {
    const { db, add } = await of(id)
    await add(id)
    const found = await db.transaction((tx) => tx.query.notes.findMany({ with: { samples: true } }))
    expect(found).toMatchObject([{ text: id, samples: [] }])
  }
})

it.each([
  ['no options', {}, {}],
  ['jit mappers', { jit: true }, {}],
  ['codecs of its own', { codecs: { timestamptz: { normalize: (text) => `at ${text}` } } }, {}],
  ['a transform', {}, { transform: { ...postgres.camel, value: { from: (value) => value ?? 'none' } } }],
  ['a parser', {}, { types: { shout: { to: 25, from: [25], parse: (text) => text.toUpperCase() } } }],
])('reads what plain drizzle reads, in every mode, with %s', async (_, options, driver) => {
  await place.admin(`insert into samples (at, local, price, document, tenant_id)
    values ('2030-01-01 10:00+02', '2030-01-01 10:00:00.123456', 1.10, '{"snake_key": 1}', 'acme')`)
  const { at, local, price, document, tenantId, noteId } = samples
  const raw = sql`select at, local, price, document, note_id, interval '1 day' as span from samples`
  const read = async (db) => [
    await db.select({ at, local, price, document, tenantId, noteId }).from(samples),
    await db.query.samples.findMany({ columns: { at: true, price: true, document: true } }),
    [...(await db.execute(raw))],
    await db.execute(raw, 'arrays'),
    await db.execute(raw, 'objects'),
  ]
  const { db } = await start({ drizzle: options, postgres: driver })
  expect(await read(db)).toStrictEqual(await read(plainDrizzle(options, driver)))
})

it('stores in a JSON column of a custom type what plain drizzle stores', async () => {
  const table = pg.pgTable('samples', { document: pg.customType({ dataType: () => 'jsonb' })(), tenant_id: pg.text() })
  const values = ['123', ' -1.5e3 ', 'true', 'null', '"quoted"', '{"a": 1}', '{}', '[1]', [1, 'a'], [], { a: 1 }, 7]
  const store = async (db) => {
    for (const document of values) await db.insert(table).values({ document, tenant_id: 'acme' })
    return (await db.execute('delete from samples returning document')).map((row) => row.document)
  }
  expect(await store(plainDrizzle())).toEqual(values)
  expect(await store((await start()).db)).toEqual(values)
})

it('reads from the snapshot that a transaction names', async () => {
  const { db, add, texts } = await start()
  const [other, isolationLevel] = [plainDrizzle(), 'repeatable read']
  const inSnapshot = async (exporter) => {
    const [{ snapshot }] = await exporter.execute('select pg_export_snapshot() as snapshot')
    await add('later')
    return db.transaction((tx) => texts(tx), { isolationLevel, snapshot })
  }
  await add('earlier')
  expect(await other.transaction(inSnapshot, { isolationLevel })).toEqual(['earlier'])
})

it('prepares a statement for prepare() with no name', async () => {
  const { db } = await start({ pool: { maxConnections: 1 } })
  await db.select().from(notes).prepare().execute()
  expect(await db.execute('select from pg_prepared_statements')).toHaveLength(1)
})

it.each([undefined, true])(
  "throws drizzle's error, with paramsInErrors: %s, and logs the query",
  async (paramsInErrors) => {
    const logged = []
    const logger = { logQuery: (...query) => logged.push(query) }
    const { db } = await start({ drizzle: { paramsInErrors, logger } })
    const fail = (on) => failureOf(on.execute(sql`select ${'secret'}::text, 1 / 0`))
    const [error, expected] = [await fail(db), await fail(plainDrizzle({ paramsInErrors }))]
    expect(error).toBeInstanceOf(DrizzleQueryError)
    expect(error).toMatchObject({ message: expected.message, params: expected.params, cause: { code: '22012' } })
    expect(logged).toEqual([['select $1::text, 1 / 0', ['secret']]])
  },
)

it.each(['relations', 'schema'])('refuses a pgSchema() table that all tenants would share, from %s', async (option) => {
  const tables = { notes: pg.pgSchema('billing').table('invoices', { id: pg.integer() }) }
  const { texts, logs } = await start({ [option]: option === 'schema' ? tables : defineRelations(tables) })
  expect(await failureOf(texts())).toMatchObject({ code: 'TENANT_UNAVAILABLE' })
  expect(JSON.stringify(logs)).toContain('is declared with pgSchema()')
})

it.each([
  [{ drizzle: { cache: {} } }, "another's rows"],
  [{ drizzle: { casing: 'snake_case' } }, 'snakeCase.table()'],
  [{ drizzle: { relations: {} } }, 'beside "drizzle"'],
  [{ drizzle: { jit: 'yes' } }, '"drizzle.jit" must be a boolean'],
  [{ relations: { notes } }, 'its "notes" is something else'],
])('refuses bad options at start (%#)', async (options, expected) => {
  expect(await failureOf(start(options))).toMatchObject({
    code: 'CONFIG_INVALID',
    message: expect.stringContaining(expected),
  })
})
