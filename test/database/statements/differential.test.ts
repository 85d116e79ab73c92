import { eq, sql } from 'drizzle-orm'
import * as pg from 'drizzle-orm/pg-core'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { createDatabase } from '../../support/postgres.js'
import { seededRandom } from '../../support/random.js'
import { ddl, execute, ISOLATIONS, open, provision } from '../fixtures.js'
import { isDrizzle1, mood } from '../schema.js'

const bytea = pg.customType({ dataType: () => 'bytea' })
const moments = [new Date('2030-05-01T06:30:00.123Z'), new Date('1969-12-31T23:59:59.999Z')]
const stamps = ['2030-05-01 12:00+05:30', '2024-02-29 23:59:59.999999', '2030-01-01']
const numbers = [0, -0, 1, -7, 32768, 2 ** 31, 1700000101, 0.123456789012, 1e21, 1e-7, Number.NaN, Infinity]
const texts = [
  '',
  ' a ',
  '007',
  'true',
  'f',
  'null',
  'NULL',
  '\\x4142',
  'a\\b\'"',
  '{}',
  '{"b":1, "a":2}',
  'é😀',
  'calm',
]
const documents = [{ a: [1, null], b: 'é' }, [], [1, 'a'], 'text', 1.5, false]
const buffers = [Buffer.from([0, 255, 92]), Buffer.from('text'), Buffer.alloc(0)]

/** Each family's types can be changed into one another. */
const FAMILIES = [
  [
    ['timestamp', () => pg.timestamp({ mode: 'string' }), stamps],
    ['timestamptz', () => pg.timestamp({ withTimezone: true, mode: 'string' }), stamps],
    ['timestamptz(0)', () => pg.timestamp({ withTimezone: true }), moments],
    ['date', () => pg.date(), stamps],
  ],
  [
    ['smallint', () => pg.smallint(), numbers],
    ['integer', () => pg.integer(), numbers],
    ['bigint', () => pg.bigint({ mode: 'bigint' }), [1n, -(2n ** 63n), 2n ** 63n]],
    ['real', () => pg.real(), numbers],
    ['double precision', () => pg.doublePrecision(), numbers],
    ['numeric(20, 4)', () => pg.numeric(), ['1.00005', '1e3', 'NaN']],
  ],
  [
    ['text', () => pg.text(), texts],
    ['varchar(4)', () => pg.varchar(), texts],
    ['char(9)', () => pg.char(), texts],
    ['boolean', () => pg.boolean(), [true, false]],
    ['bytea', () => bytea(), [...buffers, ...texts]],
    ['json', () => pg.json(), documents],
    ['jsonb', () => pg.jsonb(), documents],
    ['mood', () => mood(), ['calm', 'cross, "very"']],
    ['uuid', () => pg.uuid(), ['A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11']],
  ],
  [
    ['text[]', () => pg.text().array(), [texts, [], [null]]],
    ['real[]', () => pg.real().array(), [numbers]],
    ['float8[]', () => pg.doublePrecision().array(), [numbers]],
    ['mood[]', () => mood().array(), [['calm', 'cross, "very"']]],
    ['jsonb[]', () => pg.jsonb().array(), [[{ a: 1 }, 'b']]],
  ],
]

const outcomeOf = (query) =>
  Promise.resolve(query).then(
    (rows) => ({ rows: [...rows] }),
    (error) => ({ failed: (error.cause ?? error).code ?? 'in the driver' }),
  )

function plainDrizzle(url, options = {}) {
  const client = postgres(url, { max: 1, onnotice: false, ...options })
  onTestFinished(() => client.end())
  return drizzle({ client })
}

let reference
beforeAll(async () => {
  reference = (await createDatabase()).url
  await execute(reference, await ddl())
})

it.each(ISOLATIONS)(
  'stores and returns what plain drizzle does as columns change type, under %s',
  async (isolation) => {
    const random = seededRandom('differential', isolation)
    const place = await provision(isolation)
    const { db, unitOfWork } = await open({ tenants: place.tenants, pool: { maxConnections: 1 } })
    // With any serializer of the application's, the driver asks for the types every time, and never trusts old ones.
    const plain = plainDrizzle(reference, { types: { unused: { to: 790, serialize: String } } })
    const owner = plainDrizzle(place.url, isolation === 'schema' ? { connection: { search_path: 'tenant_acme' } } : {})
    const onBoth = (text) => Promise.all([plain.execute(text), owner.execute(text)])
    await onBoth(
      "truncate samples; alter table samples add if not exists value text, alter tenant_id set default 'acme'",
    )
    let id = 0
    let stored = 0

    for (let change = 0; change < 60; change++) {
      // Mostly within a family, where Postgres would cast a stale parameter without a word.
      const [type, column, values] = random.pick(FAMILIES[Math.floor(change / 15)])
      await onBoth(`delete from samples; alter table samples alter value type ${type} using null`)
      const table = pg.pgTable('samples', { id: pg.integer('note_id'), value: column() })
      for (let run = 0; run < 4; run++) {
        const value = random.pick(values)
        const way = random.pick(['alone', 'prepared', 'prepared', 'in a unit'])
        const exercise = async (on, send) => [
          await outcomeOf(send(on.insert(table).values({ id, value }))),
          await outcomeOf(send(on.select().from(table).where(eq(table.id, id)))),
          await outcomeOf(
            send(on.select({ id: table.id }).from(table).where(eq(table.value, value)).orderBy(table.id)),
          ),
          await outcomeOf(on.execute(sql`select value::text from samples where note_id = ${id}`)),
        ]
        id++
        const expected = await exercise(plain, (query) => query)
        const actual = await exercise(db, (query) =>
          way === 'prepared' ? query.prepare('p').execute() : way === 'alone' ? query : unitOfWork.run(() => query),
        )
        expect(actual, `${String(value)} as ${type}, ${way}`).toEqual(expected)
        if (expected[0].rows) stored++
      }
    }
    expect(stored).toBeGreaterThan(150)
  },
)

describe('a raw parameter', () => {
  class Money {
    toString = () => '12.50'
  }
  const TYPES = [...FAMILIES.flat().map(([type]) => type), 'bool[]', 'int8[]', 'bytea[]', 'box[]', 'interval', 'time']
  const VALUES = [
    ...[...texts, stamps[0], ...numbers, true, false, 5n, null, undefined, ...buffers, new Uint8Array([1, 2])],
    ...[
      moments[0],
      new Date(Number.NaN),
      { userId: 1 },
      new Money(),
      [],
      [1, 2],
      ['a', null, 'b"\\'],
      [true],
      [5n, 6n],
    ],
    ...[[[1], [2]], [undefined], [buffers[0]], [{ a: 1 }], ['(1,1),(0,0)', '(2,2),(0,0)']],
  ]
  const shout = { to: 25, from: [25], serialize: (text) => String(text).toUpperCase(), parse: (text) => `<${text}>` }

  it.each([
    ['no options', {}],
    ['a transform', { transform: { ...postgres.camel, undefined: null } }],
    ['the BigInt type', { types: { bigint: postgres.BigInt } }],
    ['a type with a serializer', { types: { shout } }],
    ['infer', { infer: true }],
  ])('means what it means to plain drizzle, with %s', async (_, options) => {
    const { db } = await open({ tenants: [{ id: 'acme', connectionString: reference }], postgres: options })
    const plain = plainDrizzle(reference, options)
    const differences = []
    for (const type of TYPES) {
      for (const [index, value] of VALUES.entries()) {
        // A text of its own, because the driver treats a number differently in a text that it has seen.
        const select = ({ $client }) =>
          outcomeOf($client`select ${value}::${$client.unsafe(`${type} /* ${index} */`)} as ${$client('theValue')}`)
        const [expected, actual] = await Promise.all([select(plain), select(db)])
        // drizzle makes the driver throw for anything but a string as a date or JSON. Most of those work here.
        const isMended =
          (/time|date|json/.test(type) || value instanceof Date) && expected.failed === 'ERR_INVALID_ARG_TYPE'
        if (isMended || (expected.failed && actual.failed)) continue
        try {
          expect(actual).toEqual(expected)
        } catch {
          differences.push({ type, value, expected, actual })
        }
      }
    }
    expect(differences).toEqual([])
  })

  it('is read as it was meant where plain drizzle throws, or else fails', async () => {
    for (const options of [{}, { types: { shout } }, { infer: true }]) {
      const { db } = await open({ tenants: [{ id: 'acme', connectionString: reference }], postgres: options })
      const rows = await db.execute(sql`select ${moments[0]} = timestamptz '2030-05-01 12:00:00.123+05:30' as same`)
      expect([...rows]).toEqual([{ same: true }])
    }
    const { db } = await open({ tenants: [{ id: 'acme', connectionString: reference }] })
    const cast = (value, type) => outcomeOf(db.$client.unsafe(`select $1::${type} as value`, [value]))
    for (const value of [{ a: [1] }, 1.5, true]) expect(await cast(value, 'jsonb')).toEqual({ rows: [{ value }] })
    for (const value of [[], [1], ['a']]) {
      expect(await cast(value, 'jsonb')).toEqual(isDrizzle1 ? { rows: [{ value }] } : { failed: expect.any(String) })
    }
    for (const value of [1700000101, 1700000101000, 0])
      expect(await cast(value, 'timestamptz')).toHaveProperty('failed')
  })
})
