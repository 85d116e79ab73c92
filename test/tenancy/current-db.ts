import { AsyncResource } from 'node:async_hooks'
import { EventEmitter } from 'node:events'
import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { asFunction } from 'awilix'
import { is, sql } from 'drizzle-orm'
import { PostgresJsDatabase } from 'drizzle-orm/postgres-js'
import { withRollback } from 'fastify-tenantry/testing'
import { describe, expect, it, vi } from 'vitest'
import { movable } from '../moves/moving.js'
import { as, dial, gate } from '../support/app.js'
import { useClock } from '../support/clock.js'
import { until } from '../support/until.js'
import { IDS, model, notes, useThreePlaces } from './three-places.js'

const bodiesOf = (rows) => [...rows].map(({ body }) => body).join()
const read = async (db) => bodiesOf(await db.select().from(notes).orderBy(notes.body))
const add = async (db, body) => void (await db.insert(notes).values({ body }))
const failsWith = (promise, code) => expect(Promise.resolve(promise)).rejects.toMatchObject({ code })

/** Gives a function that runs its argument in the async context of its caller, as a timer or a listener would. */
const here = () => AsyncResource.bind(async (fn) => await fn())
const endedJob = (tenancy, id, options?) => tenancy.run(id, here, options)

/** Every way to begin a query. Each reads the notes. */
const WAYS = {
  select: (db) => db.select().from(notes),
  selectDistinct: (db) => db.selectDistinct().from(notes),
  with: (db) => db.with().select().from(notes),
  relational: (db) => db.query.notes.findMany(),
  execute: (db) => db.execute(sql`select body from notes`),
  update: (db) => db.update(notes).set({ body: notes.body }).returning(),
  $client: (db) => db.$client`select body from notes`,
  unsafe: (db) => db.$client.unsafe('select body from notes'),
}

/** The suite of `tenancy.db`, which the slow tier runs again on drizzle 1.0 and through PgBouncer. */
export function describeCurrentDb({ pooled = false } = {}) {
  const places = useThreePlaces({ pooled })

  describe('tenancy.db', () => {
    it('is a drizzle context with its schema before the tenancy has started', () => {
      const tenancy = places.tenancy()
      const { db } = tenancy
      expect([is(db, PostgresJsDatabase), db instanceof PostgresJsDatabase, db === tenancy.db]).toEqual([
        true,
        true,
        true,
      ])
      expect(Object.keys(db._.relations ?? db._.fullSchema)).toEqual(['notes'])
      expect(db.select().from(notes).toSQL().sql).toBe('select "body" from "notes"')
    })

    it('serves concurrent tenants their own rows, however the query is begun', async () => {
      const { app, db } = await places.app()
      app.get('/:way', async (request) => {
        await nextTurn()
        return bodiesOf(await WAYS[request.params.way](db))
      })
      const asked = Object.keys(WAYS).flatMap((way) => IDS.map((id) => [way, id]))
      const answers = asked.map(async ([way, id]) => [
        way,
        (await app.inject({ url: `/${way}`, headers: as(id) })).body,
      ])
      expect(await Promise.all(answers)).toEqual(asked)
    })

    it('fails with no tenant, on a route without one too', async () => {
      const { app, db } = await places.app()
      app.get('/', { config: { tenant: false } }, () => read(db))
      for (const begin of Object.values(WAYS)) await failsWith(begin(db), 'NO_CURRENT_TENANT')
      await failsWith(db.transaction(read), 'NO_CURRENT_TENANT')
      expect((await app.inject({ url: '/', headers: as('acme') })).json().code).toBe('NO_CURRENT_TENANT')
    })

    it('refuses a query that was begun under one tenant and is sent under another', async () => {
      const tenancy = places.tenancy()
      const more = {
        insert: (db) => db.insert(notes).values({ body: 'secret' }),
        delete: (db) => db.delete(notes),
        count: (db) => db.$count(notes),
        first: (db) => db.query.notes.findFirst(),
      }
      for (const begin of Object.values({ ...WAYS, ...more })) {
        const { query } = await tenancy.run('initech', () => ({ query: begin(tenancy.db) }))
        await failsWith(
          tenancy.run('umbrella', () => query),
          'STATEMENT_REFUSED',
        )
      }
      expect(await tenancy.run('umbrella', () => read(tenancy.db))).toBe('umbrella')
    })

    it('serves every tenant with what a module keeps', async () => {
      const tenancy = places.tenancy()
      const { db } = tenancy
      const builder = db.select().from(notes)
      const prepared = db.select().from(notes).prepare('all_notes')
      const relational = db.query.notes.findMany().prepare('many_notes')
      const { members } = await tenancy.run('acme', () => ({ members: [db.query.notes, db.$client, db.select] }))
      const [queries, client, select] = members
      const all = () => [
        builder,
        prepared.execute(),
        relational.execute(),
        queries.findMany(),
        client`select body from notes`,
        select().from(notes),
      ]
      const seen = await Promise.all(IDS.map((id) => tenancy.run(id, () => Promise.all(all()))))
      expect(seen.map((results) => results.map(bodiesOf))).toEqual(IDS.map((id) => Array(6).fill(id)))
    })

    it("keeps a statement that was prepared inside a request for that tenant, in the tenant's later containers too", async () => {
      const tenancy = places.tenancy()
      const prepared = await tenancy.run('globex', () => tenancy.db.select().from(notes).prepare('lazy'))
      await tenancy.evict('globex')
      expect(bodiesOf(await tenancy.run('globex', () => prepared.execute()))).toBe('globex')
      await failsWith(
        tenancy.run('hooli', () => prepared.execute()),
        'STATEMENT_REFUSED',
      )
    })

    it("is right on a kept-alive socket, and in a pipelined response's stream", async () => {
      const { app, db } = await places.app()
      async function* chunks() {
        for (let count = 0; count < 3; count++) {
          // Sent before any await, and so in the context of whatever asked for the next chunk.
          const rows = db.select().from(notes).execute()
          yield `${' '.repeat(100_000)}<${bodiesOf(await rows)}>`
        }
      }
      app.get('/', (_request, reply) => {
        const each = chunks()
        const stream = new Readable({
          highWaterMark: 0,
          read() {
            const first = db.select().from(notes).execute()
            Promise.all([first, each.next()]).then(
              ([rows, { value }]) => this.push(value ? `${value}<${bodiesOf(rows)}>` : null),
              (error) => this.push(`<${error.code}>`),
            )
          },
        })
        reply.send(stream)
      })
      const client = await dial(app)
      const answers = () => [...client.received().matchAll(/<(\w+)>/g)].map((match) => match[1])
      const expected = []
      for (const batch of [IDS, ['umbrella'], ['acme'], IDS]) {
        for (const id of batch) client.send('GET', '/', id)
        expected.push(...batch.flatMap((id) => Array(6).fill(id)))
        await until(() => expect(answers().length).toBeGreaterThanOrEqual(expected.length))
        expect(answers()).toEqual(expected)
      }
    })

    it("is right in a listener on a pipelined request's body", async () => {
      const { app, db } = await places.app()
      app.removeAllContentTypeParsers()
      app.addContentTypeParser('*', (_request, _payload, done) => done(null))
      const [first, seen] = [gate(), gate()]
      app.get('/', () => first)
      app.post('/', async ({ raw }) => {
        raw.on('end', () => seen.open(read(db))).resume()
        first.open('done')
        return await seen
      })
      const client = await dial(app)
      client.send('GET', '/', 'acme')
      client.send('POST', '/', 'globex', '{', 2)
      await until(() => expect(client.received()).toContain('done'))
      client.socket.write('}')
      expect(await seen).toBe('globex')
    })

    it("joins the cradle's unit of work, and the cradle's db joins its transaction", async () => {
      const tenancy = places.tenancy()
      const { db } = tenancy
      for (const id of ['acme', 'globex', 'initech']) {
        await tenancy.run(id, async ({ cradle }) => {
          const undone = cradle.unitOfWork.run(() => add(db, 'undone').then(() => Promise.reject(new Error('no'))))
          await expect(undone).rejects.toThrow('no')
          const rolledBack = db.transaction(async (tx) => {
            await Promise.all([add(tx, 'tx'), add(db, 'outer'), add(cradle.db, 'cradle')])
            tx.rollback()
          })
          await expect(rolledBack).rejects.toThrow('Rollback')
          await db.transaction(async (tx) => {
            await add(tx, 'kept')
            await tx.transaction((inner) => add(inner, 'inner').then(() => inner.rollback())).catch(() => {})
          })
        })
        expect(await places.added(id)).toEqual(['kept'])
      }
    })

    it("keeps another tenant's job out of a transaction, and a tx out of that job", async () => {
      const tenancy = places.tenancy()
      const { db } = tenancy
      const noTenant = here()
      await tenancy.run('initech', () =>
        db.transaction(async (tx) => {
          await tenancy.run('umbrella', () => add(db, 'theirs'))
          await failsWith(
            tenancy.run('umbrella', () => read(tx)),
            'STATEMENT_REFUSED',
          )
          await noTenant(() => add(tx, 'ours'))
        }),
      )
      expect([await places.added('initech'), await places.added('umbrella')]).toEqual([['ours'], ['theirs']])
    })

    it("has no tenant in a disposer or a long-lived service's constructor, rather than the caller's", async () => {
      const outcomes = []
      const look = () => outcomes.push(read(tenancy.db).catch(({ code }) => code))
      const services = {
        scoped: asFunction(() => 1)
          .scoped()
          .disposer(look),
        single: asFunction(look).singleton(),
      }
      const tenancy = places.tenancy({ services, verify: false })
      await tenancy.run('acme', () => tenancy.run('globex', ({ cradle }) => cradle.scoped + cradle.single))
      expect(await Promise.all(outcomes)).toEqual(['NO_CURRENT_TENANT', 'NO_CURRENT_TENANT'])
    })

    it('sends nothing while the wiring is checked, and leaves no rejection behind', async () => {
      const loaded = vi.fn()
      const services = { preloaded: asFunction(() => read(tenancy.db).then(loaded, loaded) && 1).scoped() }
      const tenancy = places.tenancy({ services })
      await tenancy.start()
      await nextTurn()
      expect(loaded).not.toHaveBeenCalled()
      await tenancy.run('acme', ({ cradle }) => cradle.preloaded)
      await until(() => expect(loaded.mock.calls).toEqual([['acme']]))
    })

    it("streams each tenant's own rows, also after the end, and refuses another tenant's stream", async () => {
      const tenancy = places.tenancy()
      const client = tenancy.db.$client
      const copy = () => client`copy (select body from notes) to stdout`
      async function streamed() {
        const bodies = []
        for await (const rows of client`select body from notes`.cursor(1)) bodies.push(bodiesOf(rows))
        return [...bodies, String(await (await copy().readable()).toArray()).trim()]
      }
      const now = IDS.map((id) => tenancy.run(id, streamed))
      const later = IDS.map(async (id) => (await endedJob(tenancy, id))(streamed))
      expect(await Promise.all([...now, ...later])).toEqual([...IDS, ...IDS].map((id) => [id, id]))
      const { query } = await tenancy.run('initech', () => ({ query: copy() }))
      await failsWith(
        tenancy.run('umbrella', () => query.readable()),
        'STATEMENT_REFUSED',
      )
      await until(() => expect(tenancy.stats().inFlight).toBe(0))
    })

    it("reads with each tenant's own driver options through a statement that a module keeps", async () => {
      const shout = { value: { from: (value) => (typeof value === 'string' ? value.toUpperCase() : value) } }
      const tenancy = places.tenancy({ postgres: ({ id }) => (id === 'acme' ? { transform: shout } : undefined) })
      const prepared = tenancy.db.select().from(notes).prepare('transformed')
      for (const id of ['acme', 'globex', 'acme']) {
        const [kept, own] = await tenancy.run(id, ({ cradle }) => Promise.all([prepared.execute(), read(cradle.db)]))
        expect(bodiesOf(kept)).toBe(own)
      }
    })

    it('is covered by withRollback, and can be spied on', async () => {
      const tenancy = places.tenancy()
      const spy = vi.spyOn(tenancy.db, 'insert')
      const later = await endedJob(tenancy, 'acme')
      await withRollback(tenancy, () => later(() => add(tenancy.db, 'test')))
      expect([await places.added('acme'), spy.mock.calls.length]).toEqual([[], 1])
    })
  })

  describe('tenancy.db after its request or job has ended', () => {
    it("saves what a listener and a timer write, in each one's tenant, and holds nothing open meanwhile", async () => {
      const { app, tenancy, db } = await places.app()
      const [events, go, saved] = [new EventEmitter(), gate(), []]
      events.on('created', (id) => saved.push(go.then(() => add(db, `${id} listener`))))
      app.post('/', { config: { unitOfWork: true } }, async ({ tenant }) => {
        events.emit('created', tenant.id)
        saved.push(
          go.then(
            () => new Promise((done) => setTimeout(() => done(db.transaction((tx) => add(tx, `${tenant.id} timer`))))),
          ),
        )
        return 'ok'
      })
      await Promise.all(IDS.map((id) => app.inject({ method: 'POST', url: '/', headers: as(id) })))
      await until(() => expect(tenancy.stats()).toMatchObject({ inFlight: 0, leases: 0 }))
      await Promise.all(IDS.map((id) => tenancy.evict(id)))
      expect(tenancy.stats()).toMatchObject({ cachedTenants: 0, retiredTenants: 0 })
      go.open()
      await Promise.all(saved)
      for (const id of IDS) expect(await places.added(id)).toEqual([`${id} listener`, `${id} timer`])
      expect(tenancy.stats()).toMatchObject({ inFlight: 0, leases: 0 })
    })

    it('works for a minute from the end, which its own work does not prolong', async () => {
      const clock = useClock()
      const tenancy = places.tenancy()
      const { db } = tenancy
      const later = await tenancy.run('acme', async () => {
        clock.skip(120_000)
        return here()
      })
      clock.skip(45_000)
      const evenLater = await later(() => db.transaction(async () => here()))
      expect(await evenLater(() => read(db))).toBe('acme')
      clock.skip(15_001)
      for (const inContext of [later, evenLater]) {
        await failsWith(
          inContext(() => read(db)),
          'SCOPE_CLOSED',
        )
        await failsWith(
          inContext(() => db.transaction(read)),
          'SCOPE_CLOSED',
        )
      }
      expect(await later(() => tenancy.run('acme', () => read(db)))).toBe('acme')
    })

    it('keeps a transaction whole that spans the end and a change of container', async () => {
      const tenancy = places.tenancy()
      const { db } = tenancy
      const [begun, go] = [gate(), gate()]
      const { done } = await tenancy.run('globex', async () => {
        const done = db.transaction(async (tx) => {
          begun.open(await add(tx, 'before'))
          await go
          await Promise.all([add(db, 'outer'), add(tx, 'after')])
          throw new Error(await read(db))
        })
        await begun
        return { done }
      })
      await tenancy.tenants.update('globex', { name: 'Globex Ltd' })
      go.open()
      await expect(done).rejects.toThrow('after,before,globex,outer')
      expect(await places.added('globex')).toEqual([])
    })

    it('does not save what is left of a unit that rolled back', async () => {
      const tenancy = places.tenancy()
      const later = await tenancy.run('acme', ({ cradle }) =>
        cradle.unitOfWork.run(() => {
          cradle.unitOfWork.rollbackOnly()
          return here()
        }),
      )
      await tenancy.evict('acme')
      await failsWith(
        later(() => add(tenancy.db, 'left over')),
        'UNIT_OF_WORK_ROLLED_BACK',
      )
    })

    it("obeys the tenant's status as it is now, unless its job ran with anyStatus", async () => {
      const tenancy = places.tenancy()
      const [later, ofAdmin] = [await endedJob(tenancy, 'acme'), await endedJob(tenancy, 'acme', { anyStatus: true })]
      for (const [status, code] of Object.entries({
        suspended: 'TENANT_SUSPENDED',
        maintenance: 'TENANT_UNAVAILABLE',
      })) {
        await tenancy.tenants.update('acme', { status })
        await failsWith(
          later(() => add(tenancy.db, status)),
          code,
        )
        expect(await ofAdmin(() => read(tenancy.db))).toBe('acme')
      }
      await tenancy.tenants.update('acme', { status: 'active' })
      expect(await later(() => read(tenancy.db))).toBe('acme')
    })

    it.each(['acme', 'globex', 'initech'])('never reaches a later tenant that took the id %s', async (id) => {
      const tenancy = places.tenancy()
      const { db } = tenancy
      const later = await endedJob(tenancy, id)
      const prepared = await tenancy.run(id, () => db.select().from(notes).prepare('of_the_first'))
      await tenancy.evict(id)
      await tenancy.tenants.remove(id)
      await failsWith(
        later(() => read(db)),
        'TENANT_NOT_FOUND',
      )
      await tenancy.tenants.create(places.input(id), { adopt: true })
      await failsWith(
        later(() => add(db, 'stale')),
        'SCOPE_CLOSED',
      )
      await failsWith(
        tenancy.run(id, () => prepared.execute()),
        'STATEMENT_REFUSED',
      )
      expect(await (await endedJob(tenancy, id))(() => read(db))).toBe(id)
    })

    it('takes a new connection string that leads to the same rows', async () => {
      const tenancy = places.tenancy()
      const later = await endedJob(tenancy, 'acme')
      await tenancy.tenants.update('acme', {
        connectionString: `${places.input('acme').connectionString}?application_name=new`,
      })
      const [{ name }] = await later(() => tenancy.db.execute(sql`select current_setting('application_name') as name`))
      expect(name).toContain('new')
    })

    it('does not follow a record to a place that no move led to', async () => {
      const tenants = new Map([['initech', places.input('initech')]])
      const store = { byId: (id) => tenants.get(id), byHost: () => undefined, list: () => [...tenants.values()] }
      const tenancy = places.tenancy({ config: {}, store })
      const later = await endedJob(tenancy, 'initech')
      tenants.set('initech', { ...places.input('initech'), tenantValue: 'umbrella' })
      await tenancy.reload()
      await failsWith(
        later(() => read(tenancy.db)),
        'SCOPE_CLOSED',
      )
    })

    it('is let in while the tenancy drains, and refused once it has closed', async () => {
      const tenancy = places.tenancy()
      const [later, last] = [await endedJob(tenancy, 'acme'), gate()]
      const job = tenancy.run('globex', () => last)
      const closed = tenancy.close()
      await later(() => add(tenancy.db, 'draining'))
      last.open()
      await Promise.all([job, closed])
      await failsWith(
        later(() => add(tenancy.db, 'closed')),
        'TENANT_UNAVAILABLE',
      )
      expect(await places.added('acme')).toEqual(['draining'])
    })
  })
}

export function describeCurrentDbInMoves() {
  describe('tenancy.db during a move', () => {
    it('waits, and then writes at the new place', async () => {
      const moving = await movable('object')
      const { tenancy } = moving.mover
      const later = await endedJob(tenancy, 'acme')
      const prepared = await tenancy.run('acme', () => tenancy.db.select().from(notes).prepare('before_the_move'))
      const move = await moving.moveUpTo('switch')
      const written = later(() => add(tenancy.db, 'held'))
      await until(() => expect(tenancy.stats().inFlight).toBe(1))
      await Promise.all([move.finish(), written])
      await later(() => add(tenancy.db, 'later'))
      expect([await moving.stored('first'), await moving.stored('second')]).toEqual([['a'], ['a', 'held', 'later']])
      expect(await tenancy.run('acme', () => prepared.execute())).toHaveLength(3)
    })

    it('follows a move that it heard no hold of', async () => {
      const moving = await movable('store')
      const { tenancy } = await moving.serve(model)
      const later = await endedJob(tenancy, 'acme')
      await moving.move()
      await tenancy.reload()
      await later(() => add(tenancy.db, 'later'))
      expect([await moving.stored('first'), await moving.stored('second')]).toEqual([['a'], ['a', 'later']])
    })
  })
}
