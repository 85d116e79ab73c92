import { sql } from 'drizzle-orm'
import { expect, it, vi } from 'vitest'
import { markAt, writerLock } from '../../src/moves/fence.js'
import { CLOSED, OPEN } from '../../src/postgres/markers.js'
import { runtimeOf } from '../../src/tenancy/create-tenancy.js'
import { hold } from '../operations/deployment.js'
import { gate } from '../support/app.js'
import { add, bodies, movable, openLease, until } from './moving.js'

/** A serving process that has heard the notice of a move, and a fence that the test works by hand, with no triggers. */
async function announced() {
  const d = await movable('file')
  const app = await d.serve()
  const { cradle } = await openLease(app)
  const { directory } = runtimeOf(d.mover.tenancy).opened
  const record = await directory.byId('acme')
  const setFence = (value) => d.sql('schemas', `select setval('${markAt(record)}', ${value})`)
  await d.sql('schemas', `create sequence ${markAt(record)}; grant select on ${markAt(record)} to public`)
  await setFence(OPEN)
  const { moves } = runtimeOf(app.tenancy).opened.directory
  const renewal = setInterval(() => directory.moves.announce('acme', 5000).catch(() => {}), 500)
  await directory.moves.announce('acme', 5000)
  await until(() => moves.isMoving('acme'))
  const polls = vi.spyOn(moves, 'catchUp')
  return {
    ...d,
    app,
    cradle,
    directory,
    setFence,
    lock: writerLock(record),
    stop: () => clearInterval(renewal),
    /** Resolves once a statement has met the closed fence, and has looked again twice. */
    isWaiting: () => {
      polls.mockClear()
      return until(() => polls.mock.calls.length > 2)
    },
  }
}

it('holds nothing for a notice, and makes even a read wait while the fence is closed', async ({ onTestFinished }) => {
  const { app, cradle, directory, setFence, isWaiting, stop, sql: asOwner } = await announced()
  onTestFinished(stop)
  await directory.moves.hold('acme', 5000)
  expect((await app.write('b')).json()).toEqual(['a', 'b'])
  await directory.moves.hold('acme', 0)

  const [begun, resume] = [gate(), gate()]
  const inUnit = cradle.unitOfWork.run(async () => {
    await bodies(cradle.db)
    await Promise.all([begun.open(), resume])
    return bodies(cradle.db)
  })
  await begun
  await setFence(CLOSED)
  resume.open()
  const reads = Promise.all([bodies(cradle.db), inUnit, app.read().then((reply) => reply.json())])
  await isWaiting()
  expect((await app.read('globex')).json()).toEqual(['a'])
  await asOwner('schemas', "insert into first.notes values ('acme', 'c')")
  await setFence(OPEN)
  expect(await reads).toEqual(Array(3).fill(['a', 'b', 'c']))
})

it('keeps the fence open for a unit that is tied to its place, and not for one that only reads', async (context) => {
  const { cradle, name, lock, stop } = await announced()
  context.onTestFinished(stop)
  const mover = await hold(name('schemas'), 'select')
  const canClose = async () => (await mover.sql.unsafe(`select pg_try_advisory_xact_lock(${lock}) as free`))[0].free
  const during = (work, options) => cradle.unitOfWork.run(() => work().then(canClose), options)
  const read = () => bodies(cradle.db)

  expect(await during(read)).toBe(true)
  expect(await during(read, { isolationLevel: 'repeatable read', readOnly: true })).toBe(true)
  expect(await during(read, { isolationLevel: 'repeatable read' })).toBe(false)
  expect(await during(() => cradle.db.execute(sql`select from notes for update`))).toBe(false)
  expect(await during(() => add(cradle.db, 'b'))).toBe(false)
})
