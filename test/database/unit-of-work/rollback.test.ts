import { withRollback } from 'fastify-tenantry/testing'
import { beforeAll, describe, expect, it } from 'vitest'
import { failureOf, gate, ISOLATIONS, open, provision } from '../fixtures.js'
import * as schema from '../schema.js'

const boom = () => Promise.reject(new Error('boom'))

describe.each(ISOLATIONS)('withRollback under %s isolation', (isolation) => {
  let place
  beforeAll(async () => {
    place = await provision(isolation, 'alter table notes add unique (tenant_id, text) deferrable initially deferred;')
  })
  const start = () => {
    const [acme, globex] = place.tenants
    return open({ schema, tenants: [{ ...acme, databases: { replica: acme.connectionString } }, globex] })
  }

  it("shows each tenant its own writes, across an eviction, and keeps nobody's", async () => {
    const { tenancy, of, connections } = await start()
    await withRollback(tenancy, async () => {
      for (const id of ['acme', 'globex']) await (await of(id)).add(id)
      await tenancy.evict('acme')
      for (const id of ['acme', 'globex']) expect(await (await of(id)).texts()).toEqual([id])
    })
    for (const id of ['acme', 'globex']) expect(await (await of(id)).texts()).toEqual([])
    await expect.poll(() => connections().open - connections().idle).toBe(0)
  })

  it('lets statements and units fail and commit as they would for real', async () => {
    const { tenancy, unitOfWork, databases, add, texts } = await start()
    await withRollback(tenancy, async () => {
      await Promise.all([add('alone'), failureOf(add(null)), failureOf(unitOfWork.run(() => add('lost').then(boom)))])
      expect((await failureOf(unitOfWork.run(() => add('alone')))).code).toBe('23505')
      await unitOfWork.run(async () => {
        unitOfWork.afterCommit(() => add('called back'))
        await add('unit')
        await unitOfWork.run(() => add('new'), { propagation: 'new' })
        await texts(databases.replica)
      })
      expect(await texts()).toEqual(['alone', 'unit', 'new', 'called back'])
    })
    expect(await texts()).toEqual([])
  })

  it('refuses a second call while one runs, and work that a unit left running', async () => {
    const { tenancy, unitOfWork, add, texts } = await start()
    const later = gate()
    let straggler
    const run = withRollback(tenancy, async () => {
      expect((await failureOf(withRollback(tenancy, () => {}))).message).toContain('already running')
      await unitOfWork.run(() => {
        straggler = failureOf(later.opened.then(() => add('late')))
      })
      await boom()
    })
    expect((await failureOf(run)).message).toBe('boom')
    later.open()
    expect(await straggler).toMatchObject({ code: 'UNIT_OF_WORK_ROLLED_BACK' })
    expect(await withRollback(tenancy, texts)).toEqual([])
  })
})
