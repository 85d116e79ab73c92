import { Readable } from 'node:stream'
import { text as textOf } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { bodies, movable, openLease } from '../../moves/moving.js'
import { dial, makeApp } from '../../support/app.js'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { failureOf, ISOLATIONS, provision } from '../fixtures.js'
import { testStreams } from './streams.js'

describe('a stream of db.$client under database isolation', () => testStreams('database'))

describe.skipIf(lacksPgBouncer('streams through a pooler'))('through PgBouncer', () => {
  let pooler
  beforeAll(async () => {
    pooler = await startPgBouncer(sharedServer().url)
  })
  afterAll(() => pooler.stop())
  describe.each(ISOLATIONS)('under %s isolation', (isolation) => testStreams(isolation, (url) => pooler.through(url)))
})

it('frees the connection when an HTTP client leaves a download', async () => {
  const { tenants } = await provision('schema')
  const app = await makeApp({ config: { tenants, identify: { domains: ['example.com'] } } })
  app.get('/csv', (request) =>
    request.diScope.cradle.db.$client`copy (select generate_series(1, 1e12::int8)) to stdout`.readable(),
  )
  const client = await dial(app)
  client.send('GET', '/csv', 'acme')
  await expect.poll(() => client.received().includes('\n1000\n')).toBe(true)
  const inUse = () => app.tenancy.stats({ perTenant: true }).tenants[0].connections.inUse
  expect(inUse()).toBe(1)
  client.socket.destroy()
  await expect.poll(inUse).toBe(0)
})

describe('during a move', { timeout: 90_000 }, () => {
  const load = async (sql, lines) => pipeline(Readable.from(lines), await sql`copy notes (body) from stdin`.writable())

  it('carries what a COPY stored, and streams from the new place afterwards', async () => {
    const { mover, moveUpTo, stored } = await movable('catalog')
    const { $client: sql } = (await openLease(mover)).cradle.db
    const move = await moveUpTo('copy')
    const loading = load(sql, ['b\n'])
    await move.finish()
    await loading
    await load(sql, ['c\n'])
    expect(await stored('second')).toEqual(['a', 'b', 'c'])
    expect(await textOf(await sql`copy (select body from notes order by 1) to stdout`.readable())).toBe('a\nb\nc\n')
    expect((await sql`select from notes`.cursor(10, () => {})).count).toBe(3)
  })

  it('fails a COPY of a process that has not heard of it, and stores the next one at the new place', async () => {
    const { serve, move, stored } = await movable('store')
    const { db } = (await openLease(await serve())).cradle
    expect(await bodies(db)).toEqual(['a'])
    await move()
    expect(await failureOf(load(db.$client, ['lost\n']))).toMatchObject({ code: 'TENANT_UNAVAILABLE' })
    await load(db.$client, ['b\n'])
    expect([await stored('first'), await stored('second')]).toEqual([['a'], ['a', 'b']])
  })

  it('lets a COPY that is being read go on to its end, and fails a cursor by name', async () => {
    const { mover, move } = await movable('catalog')
    const { $client: sql } = (await openLease(mover)).cradle.db
    const stream = await sql`copy (select body from notes, generate_series(1, 200000)) to stdout`.readable()
    const cursor = sql`select body from notes, generate_series(1, 2)`.cursor()[Symbol.asyncIterator]()
    await cursor.next()
    await move()
    expect(await textOf(stream)).toBe('a\n'.repeat(200_000))
    expect(await failureOf(cursor.next())).toMatchObject({ code: 'TENANT_UNAVAILABLE' })
  })
})
