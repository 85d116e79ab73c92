import { TransactionRollbackError } from 'drizzle-orm'
import fc from 'fast-check'
import { beforeAll, beforeEach, expect, it } from 'vitest'
import { useClock } from '../../support/clock.js'
import { endless, failureOf, gate, open, provision, until } from '../fixtures.js'
import * as schema from '../schema.js'

const boom = () => Promise.reject(new Error('boom'))

let place
const start = () => open({ schema, tenants: place.tenants })
beforeAll(async () => {
  place = await provision('schema')
})
beforeEach(() => place.admin('truncate notes'))

it('lets a unit go on after a savepoint has failed, with the settings of its tenant', async () => {
  const { unitOfWork, db, add, texts } = await start()
  await unitOfWork.run(async () => {
    await failureOf(unitOfWork.run(() => add('lost').then(() => add(null)), { propagation: 'nested' }))
    await failureOf(db.transaction(() => add('lost too').then(() => unitOfWork.run(boom))))
    await add('kept')
  })
  expect(await texts()).toEqual(['kept'])
})

it('rolls back on tx.rollback(), as drizzle does', async () => {
  const { db, add, texts } = await start()
  const error = await failureOf(db.transaction((tx) => add('lost', tx).then(() => tx.rollback())))
  expect(error).toBeInstanceOf(TransactionRollbackError)
  expect(await texts()).toEqual([])
})

it('keeps a tx to its transaction when it is used from another async context', async () => {
  const { db, add, texts } = await start()
  const handed = gate()
  const elsewhere = handed.opened.then(({ tx }) => add('lost', tx))
  const run = db.transaction(async (tx) => {
    handed.open({ tx })
    await elsewhere
    expect(await texts()).toEqual(['lost'])
    await boom()
  })
  expect((await failureOf(run)).message).toBe('boom')
  expect(await texts()).toEqual([])
})

it('takes the outer tx, used inside a savepoint, as part of that savepoint', async () => {
  const { db, add, texts } = await start()
  await db.transaction(async (tx) => {
    await failureOf(tx.transaction((inner) => add('inner', inner).then(() => add('outer', tx).then(boom))))
    await add('kept', tx)
  })
  expect(await texts()).toEqual(['kept'])
})

it("applies db.transaction's config, and read only to a savepoint alone", async () => {
  const { db, add, texts } = await start()
  const config = { isolationLevel: 'serializable', accessMode: 'read only', deferrable: true }
  const show = (name) => `current_setting('transaction_${name}') as ${name}`
  const text = `select ${['isolation', 'read_only', 'deferrable'].map(show)}`
  const [settings] = await db.transaction((tx) => tx.execute(text), config)
  expect(settings).toEqual({ isolation: 'serializable', read_only: 'on', deferrable: 'on' })

  await db.transaction(async () => {
    const error = await failureOf(db.transaction(() => add('lost'), { accessMode: 'read only' }))
    expect(error.cause.code).toBe('25006')
    await db.transaction(() => texts(), { accessMode: 'read only' })
    await add('kept')
  })
  expect(await texts()).toEqual(['kept'])
})

it('cancels a savepoint at a timeoutMs of its own, and spares the unit', async () => {
  const clock = useClock()
  const { unitOfWork, db, add, texts } = await start()
  const { text, running } = endless()
  await unitOfWork.run(async () => {
    const slow = unitOfWork.run(() => db.execute(text), { propagation: 'nested', timeoutMs: 20_000 })
    await until(async () => expect(await running()).toBe(1))
    clock.skip(20_000)
    expect(await failureOf(slow)).toMatchObject({ code: 'UNIT_OF_WORK_ROLLED_BACK' })
    await add('kept')
  })
  expect(await texts()).toEqual(['kept'])
})

it('keeps just the writes of the savepoints that succeed, however many run at once', async () => {
  const { db, add, texts } = await start()
  const { step } = fc.letrec((tie) => ({
    step: fc.oneof(
      { maxDepth: 3, depthIdentifier: 'step' },
      fc.constant('write'),
      fc.record({ fails: fc.boolean(), steps: fc.array(tie('step'), { maxLength: 4 }) }),
    ),
  }))
  const perform = async (step, path) => {
    if (step === 'write') return add(path).then(() => [path])
    const work = async () => {
      const kept = await Promise.all(step.steps.map((inner, i) => perform(inner, `${path}.${i}`)))
      return step.fails ? boom() : kept.flat()
    }
    return db.transaction(work).catch((error) => (error.message === 'boom' ? [] : Promise.reject(error)))
  }
  const property = fc.asyncProperty(fc.array(step, { minLength: 2, maxLength: 5 }), async (steps) => {
    await db.delete(schema.notes)
    const kept = await perform({ fails: false, steps }, 'unit')
    expect((await texts()).sort()).toEqual(kept.sort())
  })
  await fc.assert(property, { seed: 4, numRuns: 40 })
})
