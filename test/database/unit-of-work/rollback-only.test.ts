import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { sql } from 'drizzle-orm'
import { withRollback } from 'fastify-tenantry/testing'
import { beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { as, configOf, makeApp } from '../../support/app.js'
import { failureOf, gate, open, provision } from '../fixtures.js'
import * as schema from '../schema.js'

let place
beforeAll(async () => {
  place = await provision('row')
})
beforeEach(() => place.admin('delete from notes'))
const start = () => open({ schema, tenants: place.tenants })

describe('unitOfWork.rollbackOnly', () => {
  it('rolls the unit back, resolves with its result, runs no callback and does not retry', async () => {
    const { unitOfWork, add, texts, connections } = await start()
    const events = []
    const listen = ({ outcome, attempt }) => events.push([outcome, attempt])
    subscribe('tenantry:unit:end', listen)
    onTestFinished(() => void unsubscribe('tenantry:unit:end', listen))
    const callback = vi.fn()
    const work = async () => {
      await add('before')
      unitOfWork.afterCommit(callback)
      unitOfWork.rollbackOnly()
      await add('after')
      return texts()
    }
    expect(await unitOfWork.run(work, { retries: 2 })).toEqual(['before', 'after'])
    expect([await texts(), callback.mock.calls, events]).toEqual([[], [], [['rollback', 1]]])
    await expect.poll(() => connections().open - connections().idle).toBe(0)
  })

  it.each([
    ['join', []],
    ['nested', ['outer', 'last', 'outer callback']],
    ['new', ['outer', 'last', 'outer callback']],
  ])('inside a %s unit leaves %j, for real and under withRollback', async (propagation, kept) => {
    const { tenancy, unitOfWork, add, texts } = await start()
    const scenario = async () => {
      await unitOfWork.run(async () => {
        await add('outer')
        unitOfWork.afterCommit(() => add('outer callback'))
        const inner = async () => {
          await add('inner')
          unitOfWork.afterCommit(() => add('inner callback'))
          unitOfWork.rollbackOnly()
        }
        await unitOfWork.run(inner, { propagation })
        await add('last')
      })
      return texts()
    }
    expect(await withRollback(tenancy, scenario)).toEqual(kept)
    expect(await scenario()).toEqual(kept)
  })

  it('resolves after a failed statement that was caught, and still rejects when the function throws', async () => {
    const { unitOfWork, add } = await start()
    expect(await unitOfWork.run(() => add(null).catch(() => unitOfWork.rollbackOnly() ?? 'handled'))).toBe('handled')
    const failing = unitOfWork.run(() => unitOfWork.rollbackOnly() ?? Promise.reject(new Error('boom')))
    await expect(failing).rejects.toThrow('boom')
  })

  it('is forgotten by the next attempt of a unit that is retried', async () => {
    const { unitOfWork, db, add, texts } = await start()
    let attempts = 0
    const work = async () => {
      await add('kept')
      if (++attempts > 1) return
      unitOfWork.rollbackOnly()
      await db.execute(sql`do $$ begin raise using errcode = '40001'; end $$`)
    }
    await unitOfWork.run(work, { retries: 1 })
    expect(await texts()).toEqual(['kept'])
  })

  it("throws outside a unit, after the unit's commit, and for another tenant's unit", async () => {
    const { unitOfWork, of } = await start()
    const globex = await of('globex')
    const committed = gate()
    let late
    await unitOfWork.run(() => {
      expect(() => globex.unitOfWork.rollbackOnly()).toThrow(/outside a unit of work/)
      late = failureOf(committed.opened.then(() => unitOfWork.rollbackOnly()))
    })
    committed.open()
    expect((await late).code).toBe('CONFIG_INVALID')
    expect(() => unitOfWork.rollbackOnly()).toThrow(/outside a unit of work/)
  })

  it("lets a route's response go out as it is", async () => {
    const app = await makeApp({ config: configOf(place.tenants), unitOfWork: 'writes' })
    app.post('/', async ({ diScope: { cradle } }, reply) => {
      await cradle.db.insert(schema.notes).values({ text: 'half' })
      cradle.unitOfWork.rollbackOnly()
      return reply.code(207).header('x-own', 'kept').send({ errors: 1 })
    })
    const response = await app.inject({ method: 'POST', url: '/', headers: as('acme') })
    expect([response.statusCode, response.headers['x-own'], response.json()]).toEqual([207, 'kept', { errors: 1 }])
    expect(await place.admin('select from notes')).toHaveLength(0)
  })
})
