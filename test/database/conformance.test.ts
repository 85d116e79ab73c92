import { asc, eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/postgres-js'
import postgres from 'postgres'
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest'
import { useClock } from '../support/clock.js'
import { lacksPgBouncer, startPgBouncer } from '../support/pgbouncer.js'
import { createDatabase, sharedServer } from '../support/postgres.js'
import { ddl, endless, execute, failureOf, ISOLATIONS, open, provision, until } from './fixtures.js'
import * as schema from './schema.js'

const { notes, samples, relations, isDrizzle1 } = schema
const moment = new Date('2024-02-29T23:59:58.123Z')
const sample = {
  noteId: 0,
  at: moment,
  local: '2024-02-29 01:02:03.456789',
  day: '2024-02-29',
  document: { text: 'a "b"', list: [1, null, { deep: true }] },
  loose: ['x', 2],
  price: '12345678901234567890.0100',
  big: 2n ** 62n + 1n,
  bytes: Buffer.from([0, 255, 92, 39]),
  mood: 'calm',
  moods: ['cross, "very"', 'calm'],
  times: [moment],
  prices: ['0.10', '1e3'],
  bigs: [2n ** 62n + 1n],
  documents: [{ a: 1 }],
}

/** Each twice, because the driver reads a statement that it has prepared in another format. */
async function exercise(db) {
  await db.insert(notes).values({ id: 0, text: 'typed', tenantId: 'acme' })
  const results = []
  const orderBy = isDrizzle1 ? { at: 'asc' } : asc(samples.at)
  const where = isDrizzle1 ? { big: sample.big } : eq(samples.big, sample.big)
  for (const _ of [1, 2]) {
    results.push(
      await db
        .insert(samples)
        .values([
          { ...sample, tenantId: 'acme' },
          { noteId: 0, tenantId: 'acme' },
        ])
        .returning(),
      await db.select().from(samples).where(eq(samples.mood, 'calm')),
      await db.select().from(notes).leftJoin(samples, sql`false`),
      [...(await db.execute(sql`select * from samples order by at`))],
      await db.query.notes.findMany({ with: { samples: { columns: { bytes: false }, orderBy } } }),
      await db.query.samples.findFirst({ where, with: { note: true } }),
      await db
        .select()
        .from(samples)
        .where(eq(samples.day, sql.placeholder('day')))
        .prepare('by_day')
        .execute({ day: sample.day }),
      await db.$count(samples),
    )
  }
  return results
}

let expected
beforeAll(async () => {
  const { url } = await createDatabase()
  await execute(url, await ddl())
  const client = postgres(url)
  expected = await exercise(drizzle({ client, schema, relations })).finally(() => client.end())
})

const unpooled = lacksPgBouncer('the three isolations through a pooler')

describe.for(['directly', 'through PgBouncer'])('%s', (way) => {
  const pooled = way !== 'directly'

  describe.skipIf(pooled && unpooled).each(ISOLATIONS)('under %s isolation', (isolation) => {
    let bouncer
    let place
    const start = (pool = {}) => open({ schema, tenants: place.tenants, pool: { prepare: !pooled, ...pool } })

    beforeAll(async () => {
      place = await provision(isolation)
      if (!pooled) return
      bouncer = await startPgBouncer(sharedServer().url, { poolSize: 2 })
      for (const tenant of place.tenants) tenant.connectionString = bouncer.through(tenant.connectionString)
    })
    afterAll(() => bouncer?.stop())
    beforeEach(() => place.admin('truncate notes, samples'))

    it('gives the results of plain drizzle on plain postgres', async () => {
      const { db } = await start()
      expect(await exercise(db)).toEqual(expected)
      expect(expected[0][0]).toMatchObject({ ...sample, prices: ['0.10', '1000'] })
    })

    it('gives the same results in a unit of work', async () => {
      const { db, unitOfWork } = await start()
      expect(await unitOfWork.run(() => exercise(db))).toEqual(expected)
    })

    it('shows each tenant its own rows alone, by every way in', async () => {
      const { of } = await start({ maxConnections: 3 })
      const work = ['acme', 'globex'].map(async (id) => {
        const { db, unitOfWork, add } = await of(id)
        await db.delete(notes)
        await Promise.all([add(id), unitOfWork.run(() => add(id)), db.transaction((tx) => add(id, tx))])
        const text = 'select text, tenant_id from notes'
        const reads = await Promise.all([
          db.execute(text),
          db.execute(`select 1; ${text}`).then((results) => results[1]),
          db.$client`select text, tenant_id from notes where ${db.$client`id > ${0}`}`,
          db.$client.unsafe(text),
          db.$client.begin((client) => client.unsafe(text)),
          db._.session[isDrizzle1 ? 'objects' : 'all'](sql.raw(text)),
          db.transaction((tx) => tx.transaction((inner) => inner.execute(text))),
        ])
        for (const rows of reads) expect([...rows]).toEqual(Array(3).fill({ text: id, tenant_id: id }))
      })
      await Promise.all(work)
    })

    it("runs one statement on each tenant's own enum", async () => {
      const { of } = await start({ maxConnections: 1 })
      for (const id of ['acme', 'globex', 'acme', 'globex']) {
        const { db } = await of(id)
        const added = await db.insert(samples).values({ mood: 'calm' }).returning({ mood: samples.mood })
        expect(added).toEqual([{ mood: 'calm' }])
      }
    })

    it('commits a unit whole, or not at all', async () => {
      const { unitOfWork, add, texts } = await start()
      await unitOfWork.run(() => Promise.all([add('one'), add('two')]))
      await failureOf(unitOfWork.run(() => Promise.all([add('three'), add(null)])))
      expect(await texts()).toEqual(['one', 'two'])
    })

    it('runs a unit at the isolation level that it asks for', async () => {
      const { db, unitOfWork } = await start()
      const level = async (on) => (await on.execute('show transaction_isolation'))[0].transaction_isolation
      expect(await unitOfWork.run(() => level(db), { isolationLevel: 'serializable' })).toBe('serializable')
      const late = db.transaction((tx) =>
        tx.setTransaction({ isolationLevel: 'repeatable read' }).then(() => level(tx)),
      )
      expect(await late).toBe('repeatable read')
    })

    it('cancels the statement of a unit that times out, on the server', async () => {
      const clock = useClock()
      const { db, unitOfWork, add, texts } = await start()
      const { text, running } = endless()
      const run = unitOfWork.run(() => add('lost').then(() => db.execute(text)), { timeoutMs: 20_000 })
      await until(async () => expect(await running()).toBe(1))
      clock.skip(20_000)
      expect(await failureOf(run)).toMatchObject({
        code: 'UNIT_OF_WORK_ROLLED_BACK',
        message: expect.stringContaining('timeoutMs of 20000'),
      })
      await until(async () => expect(await running()).toBe(0))
      expect(await texts()).toEqual([])
    })

    it('survives a migration that changes a table under its statements', async () => {
      await place.admin('alter table samples add column extra integer')
      const { db, unitOfWork } = await start({ maxConnections: 1 })
      const alone = (value) => db.execute(sql`select extra from samples where extra = ${value}`)
      const first = (value) => db.execute(sql`select extra, 1 from samples where extra = ${value}`)
      const later = (value) => db.execute(sql`insert into samples (extra) values (${value}) returning extra`)
      const use = async (value) => {
        await unitOfWork.run(() => first(value).then(() => later(value)))
        return [...(await alone(value))]
      }
      expect(await use(1)).toEqual([{ extra: 1 }])
      await place.admin('alter table samples alter extra type bigint')
      expect(await use(2)).toEqual([{ extra: '2' }])
      await place.admin('alter table samples alter extra type text')
      expect(await use('three')).toEqual([{ extra: 'three' }])
      await place.admin('alter table samples drop extra')
    })
  })
})
