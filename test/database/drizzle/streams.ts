import { once } from 'node:events'
import { Readable } from 'node:stream'
import { text as textOf } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { beforeAll, beforeEach, expect, it } from 'vitest'
import { uniqueName } from '../../support/postgres.js'
import { useTimings } from '../../support/timings.js'
import { execute, failureOf, open, provision, terminate } from '../fixtures.js'

const refused = (text) => ({ code: 'STATEMENT_REFUSED', message: expect.stringContaining(text) })
const ENDLESS = "select repeat('x', 1000), generate_series(1, 1e12::int8)"

async function collect(batches) {
  const all = []
  for await (const rows of batches) all.push([...rows])
  return all
}

/** The tests of cursors and COPY. `through` may put a pooler in the way. */
export function testStreams(isolation, through = (url) => url) {
  let place
  beforeAll(async () => {
    place = await provision(isolation)
  })
  beforeEach(() => place.admin('truncate notes'))

  /** With one connection, so that whatever comes next shows that it was given back. */
  async function start() {
    const tenants = place.tenants.map((each) => ({ ...each, connectionString: through(each.connectionString) }))
    const opened = await open({ tenants, pool: { maxConnections: 1 } })
    return { ...opened, sql: opened.db.$client }
  }

  it("reads the tenant's own rows, by a cursor and by COPY", async () => {
    const { sql, add, of, tenancy } = await start()
    for (const text of ['a', 'b', 'c']) await add(text)
    await (await of('globex')).add('secret')

    const query = () => sql`select text from notes where text <> ${'x'} order by text;`
    expect(await collect(query().cursor(2))).toEqual([[{ text: 'a' }, { text: 'b' }], [{ text: 'c' }]])
    expect(await collect(query().values().cursor(3))).toEqual([[['a'], ['b'], ['c']]])
    const seen = []
    const { count } = await query().cursor(([{ text }]) => seen.push(text) === 2 && sql.CLOSE)
    expect([seen, count]).toEqual([['a', 'b'], 2])
    expect(await textOf(await sql`copy notes (text, tenant_id) to stdout csv`.readable())).toBe(
      'a,acme\nb,acme\nc,acme\n',
    )

    const { $client } = tenancy.db
    const [cursor, stream] = await tenancy.run('acme', async () => [
      await collect($client`select count(*)::int from notes`.cursor()),
      await textOf(await $client`copy (select count(*) from notes) to stdout`.readable()),
    ])
    expect([cursor, stream]).toEqual([[[{ count: 3 }]], '3\n'])
  })

  it('joins the current unit, which can send statements between the batches of a cursor', async () => {
    const { sql, db, add, texts, unitOfWork } = await start()
    await unitOfWork.run(async () => {
      await Promise.all([add('a'), add('b')])
      for await (const [{ text }] of sql`select text from notes order by id`.cursor()) await add(`${text}2`)
      expect(await textOf(await sql`copy (select text from notes order by id) to stdout`.readable())).toBe(
        'a\nb\na2\nb2\n',
      )
      unitOfWork.rollbackOnly()
    })
    expect(await texts()).toEqual([])
    const inTx = (tx) => add('c', tx).then(() => collect(tx.$client`select text from notes`.cursor()))
    expect(await db.transaction(inTx)).toEqual([[{ text: 'c' }]])
  })

  it('stores what COPY FROM is sent, all or nothing', async () => {
    const { sql, texts, unitOfWork } = await start()
    const load = async (table, lines) => {
      const stream = await sql`copy ${sql(table)} (text) from stdin`.writable()
      await pipeline(Readable.from(lines), stream)
      return stream.count
    }
    if (isolation === 'row')
      expect(await failureOf(load('notes', ['a\n']))).toMatchObject(refused('row-level security'))
    const store = (lines) =>
      isolation !== 'row'
        ? load('notes', lines)
        : unitOfWork.run(async () => {
            await sql`create temp table staging (text text not null) on commit drop`
            const count = await load('staging', lines)
            await sql`insert into notes (text) select text from staging`
            return count
          })
    async function* breaksOff() {
      yield 'lost\n'
      throw new Error('The upload broke off.')
    }
    expect(await failureOf(store(['lost\n', '\\N\n']))).toMatchObject({ code: '23502' })
    expect(await failureOf(store(breaksOff()))).toMatchObject({ message: 'The upload broke off.' })
    expect(await store(['a\nb', '\n', Buffer.from('é\n')])).toBe(3)
    expect(await texts()).toEqual(['a', 'b', 'é'])
  })

  it('gives the connection back when its reader leaves, and stops the server', async () => {
    const { sql, texts, logs } = await start()
    for await (const _ of sql.unsafe(ENDLESS).cursor(10)) break
    expect(await texts()).toEqual([])

    const name = uniqueName('copy')
    const sleeps = `select repeat('x', 100000), pg_sleep(case n when 3 then 600 else 0 end) from generate_series(1, 3) n`
    for (const query of [ENDLESS, sleeps]) {
      const stream = await sql.unsafe(`copy (${query}) to stdout -- ${name}`).readable()
      await once(stream, 'readable')
      await once(stream.destroy(), 'close')
      expect(await texts()).toEqual([])
    }
    const running = `select from pg_stat_activity where state = 'active' and query like '%${name}%' and pid <> pg_backend_pid()`
    await expect.poll(() => execute(place.url, running)).toHaveLength(0)
    expect(logs).toEqual([])
  })

  it('gives the connection back when the application stalls, and tells it so', async () => {
    useTimings({ streamStallMs: 50 })
    const { sql, texts, unitOfWork } = await start()
    const stalled = { code: 'UNIT_OF_WORK_ROLLED_BACK', message: expect.stringContaining('with nothing to do') }
    const cursor = sql.unsafe(ENDLESS).cursor()[Symbol.asyncIterator]()
    await cursor.next()
    expect(await texts()).toEqual([])
    expect(await failureOf(cursor.next())).toMatchObject(stalled)

    const stream = await sql.unsafe(`copy (${ENDLESS}) to stdout`).readable()
    expect(await texts()).toEqual([])
    expect(await failureOf(textOf(stream))).toMatchObject(stalled)

    const neverEnds = unitOfWork.run(async () => {
      await sql`create temp table staging (a int) on commit drop`
      await sql`copy staging from stdin`.writable()
    })
    expect(await failureOf(neverEnds)).toMatchObject({ code: 'UNIT_OF_WORK_ROLLED_BACK', cause: stalled })
    expect(await texts()).toEqual([])
  })

  it('never ends well on a failure halfway', async () => {
    const { sql, pid, texts, unitOfWork, tenancy } = await start()
    const fails = 'select 1 / (5000 - n) from generate_series(1, 5000) n'
    expect(await failureOf(collect(sql.unsafe(fails).cursor(1000)))).toMatchObject({ code: '22012' })
    expect(await failureOf(sql.unsafe(`copy (${fails}) to stdout`).readable().then(textOf))).toMatchObject({
      code: '22012',
    })

    const endless = () => sql.unsafe(`copy (${ENDLESS}) to stdout`).readable()
    const drain = (stream) => once(stream.resume(), 'end')
    const late = await failureOf(unitOfWork.run(endless, { timeoutMs: 200 }))
    expect(late.message).toContain('timeoutMs')
    const cutOff = unitOfWork.run(async () => {
      const backend = await pid()
      await Promise.all([drain(await endless()), terminate(backend)])
    })
    expect(await failureOf(cutOff)).toBeInstanceOf(Error)
    expect(await texts()).toEqual([])

    const unread = await endless()
    await tenancy.close()
    expect(await failureOf(textOf(unread))).toMatchObject({ code: 'UNIT_OF_WORK_ROLLED_BACK' })
  })

  it('refuses by name what it lacks, and what the guards refuse', async () => {
    const { sql, db } = await start()
    expect(await failureOf(db.execute('copy notes to stdout'))).toMatchObject(refused('readable()'))
    expect(await failureOf(sql`copy notes from stdin`.readable())).toMatchObject(refused('TO STDOUT'))
    expect(await failureOf(sql`copy notes to stdout; commit`.readable())).toMatchObject(refused('one COPY'))
    expect(await failureOf(sql`select 1`.writable())).toMatchObject(refused('FROM STDIN'))
    expect(await failureOf(sql`copy (select ${1}) to stdout`.readable())).toMatchObject(refused('no parameters'))
    expect(() => sql`delete from notes returning id`.cursor()).toThrow('only reads')
    expect(() => sql`select 1`.cursor('1 from other')).toThrow('whole number')
    for (const name of ['forEach', 'describe', 'cancel', 'signal', 'parsers', 'transform', 'join']) {
      expect(() => sql`select 1`[name]()).toThrow(`has no ${name}()`)
    }
    if (isolation === 'database') return
    const poses = "select set_config('tenantry.tenant_id', 'globex', true)"
    expect(await failureOf(sql.unsafe(`copy (${poses}) to stdout`).readable())).toMatchObject(refused('isolation'))
    expect(await failureOf(collect(sql.unsafe(poses).cursor()))).toMatchObject(refused('isolation'))
  })
}
