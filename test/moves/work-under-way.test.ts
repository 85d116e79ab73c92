import { PassThrough } from 'node:stream'
import { sql } from 'drizzle-orm'
import { describe, expect, it } from 'vitest'
import { dial, gate } from '../support/app.js'
import { useClock } from '../support/clock.js'
import { useTimings } from '../support/timings.js'
import { add, bodies, movable, openLease, until } from './moving.js'

const TIME = { timeout: 90_000 }

/** Starts a unit that runs `before`, stops, and runs `after` once `go` is called. */
async function stoppedUnit({ unitOfWork, db }, before, after, options = {}) {
  const [stopped, resumed] = [gate(), gate()]
  const outcome = unitOfWork
    .run(async () => {
      await before(db)
      stopped.open()
      await resumed
      return after(db)
    }, options)
    .catch((error) => error)
  await Promise.race([stopped, outcome])
  return { go: () => Promise.resolve(resumed.open()).then(() => outcome) }
}

describe('a db that stays open throughout a move', TIME, () => {
  it('serves a stream on a real socket from the new place, and keeps no mover waiting', async () => {
    const { serve, mover, move, moveUpTo, stored } = await movable('catalog')
    const app = await serve()
    const opened = gate()
    app.get('/stream', (request, reply) => {
      const body = new PassThrough()
      opened.open({ body, db: request.diScope.cradle.db })
      return reply.send(body)
    })
    const client = await dial(app)
    client.send('GET', '/stream', 'acme')
    const { body, db } = await opened
    expect(await bodies(db)).toEqual(['a'])
    const { cradle: unused } = await openLease(await serve())

    const first = await moveUpTo('switch')
    const written = add(db, 'b').execute()
    await first.finish()
    await written
    await mover.write('c')
    body.write(`<${await bodies(db)}>`)
    await move({ schemaName: 'first' })
    await mover.write('d')
    body.end(`<${await bodies(db)}>`)

    await until(() => client.received().endsWith('0\r\n\r\n'))
    expect(client.received().match(/<.*>/g)).toEqual(['<a,b,c>', '<a,b,c,d>'])
    expect(await bodies(unused.db)).toEqual(['a', 'b', 'c', 'd'])
    expect(await stored('second')).toEqual(['a', 'b', 'c'])
  })

  it('takes on the guards of its new isolation, and sees no other tenant there', async () => {
    const { mover, moveUpTo, url, tenant } = await movable('object', { isolation: 'database' })
    await mover.tenancy.tenants.create(tenant('initech', 'row'))
    await mover.tenancy.run('initech', ({ cradle }) => add(cradle.db, 'secret'))
    const { cradle } = await openLease(mover)
    const pose = sql`select set_config('tenantry.tenant_id', 'initech', true)`
    await cradle.db.execute(pose)

    const move = await moveUpTo('switch', { isolation: 'row', connectionString: url('rows') })
    const held = [cradle.db.execute(pose), cradle.db.transaction((tx) => tx.execute(pose))]
    const codes = Promise.all(held.map((statement) => statement.catch((error) => error.code)))
    await move.finish()
    expect(await codes).toEqual(['STATEMENT_REFUSED', 'STATEMENT_REFUSED'])
    await expect(cradle.db.execute(pose)).rejects.toMatchObject({ code: 'STATEMENT_REFUSED' })
    expect(await bodies(cradle.db)).toEqual(['a'])
  })

  it('does not follow a record that was only pointed at other data', async () => {
    const { mover, tenant } = await movable('object')
    const { tenants } = mover.tenancy
    await tenants.create(tenant('other', 'schema', { schemaName: 'other' }))
    await tenants.remove('other')
    const { cradle } = await openLease(mover)
    const unit = await stoppedUnit(cradle, (db) => add(db, 'b'), bodies)

    await tenants.update('acme', { schemaName: 'other' })
    expect((await mover.read()).json()).toEqual([])
    expect(await unit.go()).toEqual(['a', 'b'])
    expect(await bodies(cradle.db)).toEqual(['a', 'b'])
  })
})

// With a user's own store, the serving process hears of no hold, and it is the fence that stops it.
describe.each(['file', 'store'])('a unit of work that is open during a move (%s)', TIME, (kind) => {
  it('goes on at the new place if it has only read, and otherwise fails whole or runs again', async () => {
    const { serve, moveUpTo, stored } = await movable(kind)
    const app = await serve()
    const { cradle } = await openLease(app)
    const adding = (body) => (db) => add(db, body).then(() => 'saved')
    const lock = (db) => db.execute(sql`select from notes for share`)
    const advisoryLock = (db) => db.execute(sql`select pg_advisory_xact_lock(1)`)
    const snapshot = { isolationLevel: 'repeatable read' }
    const inSavepoint = (db) =>
      db
        .transaction(async (tx) => {
          await add(tx, 'undone')
          throw new Error('undone')
        })
        .catch(() => adding('savepoint')(db))
    const writing = {
      read: await stoppedUnit(cradle, bodies, adding('read')),
      savepoint: await stoppedUnit(cradle, bodies, inSavepoint),
      locked: await stoppedUnit(cradle, lock, adding('locked')),
      advisory: await stoppedUnit(cradle, advisoryLock, adding('advisory')),
      retried: await stoppedUnit(cradle, lock, adding('retried'), { retries: 1 }),
      snapshot: await stoppedUnit(cradle, bodies, adding('snapshot'), snapshot),
    }
    const reading = await stoppedUnit(cradle, bodies, bodies)
    const readingSnapshot = await stoppedUnit(cradle, bodies, bodies, snapshot)

    const move = await moveUpTo('switch')
    const outcomes = Promise.all(Object.values(writing).map((unit) => unit.go()))
    const lone = add(cradle.db, 'lone').execute()
    // Those that wait have given their connections back.
    await until(() => app.tenancy.stats().servers.every(({ open, idle }) => open - idle <= 2))
    await move.finish()
    await lone

    const failed = 'TENANT_UNAVAILABLE'
    expect((await outcomes).map((outcome) => outcome.code ?? outcome)).toEqual([
      'saved',
      'saved',
      failed,
      failed,
      'saved',
      failed,
    ])
    const all = ['a', 'lone', 'read', 'retried', 'savepoint']
    expect([await stored('first'), await stored('second')]).toEqual([['a'], all])
    expect([await reading.go(), await readingSnapshot.go()]).toEqual([all, ['a']])
  })

  it('goes on where it was if the move is undone, and its wait does not count towards timeoutMs', async () => {
    useTimings({ holdLifeMs: 600_000, unannouncedMoveMs: 600_000 })
    const clock = useClock()
    const { serve, moveUpTo, stored } = await movable(kind)
    const app = await serve()
    const { cradle } = await openLease(app)
    await bodies(cradle.db)
    const unit = await stoppedUnit(cradle, bodies, (db) => add(db, 'b').then(() => 'saved'), { timeoutMs: 25_000 })
    const move = await moveUpTo('switch')
    const outcome = unit.go()
    // A unit that waits has given its connection back.
    await until(() => app.tenancy.stats().servers.every(({ open, idle, waiting }) => open === idle && !waiting))
    clock.skip(26_000)
    await move.undo()
    expect(await outcome).toBe('saved')
    expect(await stored('first')).toEqual(['a', 'b'])
  })
})

it('lets a unit that has written finish, with the unit that it starts, and copies what it commits', TIME, async () => {
  const { mover, moveUpTo, stored, sql: asSuperuser } = await movable('object')
  const { cradle } = await openLease(mover)
  const inner = (db) => cradle.unitOfWork.run(() => bodies(db), { propagation: 'new' }).then(() => add(db, 'c'))
  const move = await moveUpTo('hold')
  const unit = await stoppedUnit(cradle, (db) => add(db, 'b'), inner)
  const moved = move.finish()
  const closing = "select from pg_stat_activity where datname = current_database() and wait_event = 'advisory'"
  await until(async () => (await asSuperuser('schemas', closing)).length > 0)
  await unit.go()
  await moved
  expect(await stored('second')).toEqual(['a', 'b', 'c'])
})

describe('a process that hears of no hold', TIME, () => {
  it('stops reading the old copy once its store gives the new record, and the mover warns of the delay', async () => {
    useTimings({ placeConfirmMs: 100, storeFreshMs: 100 })
    const { serve, mover, move } = await movable('store')
    const { cradle } = await openLease(await serve())
    expect(await bodies(cradle.db)).toEqual(['a'])
    await move()
    await mover.write('b')
    await until(async () => (await bodies(cradle.db)).length === 2)
    expect(mover.lines.map(({ msg }) => msg)).toContainEqual(expect.stringContaining('The store has no watch method'))
  })

  it('answers 503 and stores nothing if it never hears of the move, and sends no procedure twice', async () => {
    useTimings({ strayFenceMs: 200 })
    const { serve, move, options, inputs, stored, url } = await movable('object', { isolation: 'database' })
    const deaf = await serve({ config: { ...options.config, tenants: inputs } })
    expect((await deaf.read()).json()).toEqual(['a'])
    await move({ isolation: 'schema', connectionString: url('schemas'), schemaName: 'second' })

    const procedure = sql`do $$ begin commit; insert into notes (body) values ('lost'); end $$`
    await expect(deaf.tenancy.run('acme', ({ cradle }) => cradle.db.execute(procedure))).rejects.toThrow(
      'interrupted a CALL or a DO',
    )
    const response = await deaf.write('lost')
    expect([response.statusCode, response.headers['retry-after']]).toEqual([503, '1'])
    expect(await stored('second')).toEqual(['a'])
    expect((await deaf.read()).json().message).toContain('has been moved')
  })
})
