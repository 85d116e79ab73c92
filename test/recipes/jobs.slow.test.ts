import PgBoss from 'pg-boss'
import { expect, it, onTestFinished } from 'vitest'
import { makeTenancy } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { ISOLATIONS, textsOf, twoTenants } from './two-tenants.js'

const KEYS = { database: {}, schema: { sharedSchemas: ['pgboss'] }, row: { sharedTables: ['pgboss.*'] } }

/** Adds one note, and another in a unit that rolls back. */
async function addTwo(isolation, undo = [], keys = KEYS[isolation]) {
  const { addNote } = await loadRecipe('recipes/jobs', { undo })
  const config = await twoTenants(isolation)
  const boss = new PgBoss({
    connectionString: config.defaults.connectionString.replace('{id}', 'acme'),
    supervise: false,
  })
  await boss.start()
  onTestFinished(() => boss.stop({ graceful: false }))
  await boss.createQueue('index-note')
  const tenancy = makeTenancy({ config: { ...config, defaults: { ...config.defaults, ...keys } } })
  await tenancy.run('acme', async ({ cradle }) => {
    await addNote(boss, cradle, 'kept')
    await cradle.unitOfWork.run(() => addNote(boss, cradle, 'undone').then(cradle.unitOfWork.rollbackOnly))
  })
  const jobs = await boss.fetch('index-note', { batchSize: 5 })
  return { texts: await textsOf(tenancy, 'acme'), jobs: jobs.map(({ data }) => data) }
}

it.each(ISOLATIONS)('stores the job only with its row, under %s isolation', async (isolation) => {
  expect(await addTwo(isolation)).toEqual({ texts: ['kept'], jobs: [{ tenantId: 'acme', noteId: 1 }] })
})

it("stores a job whose row was rolled back, on the queue's own connection", async () => {
  expect((await addTwo('schema', [[', { db: inUnit }', '']])).jobs).toHaveLength(2)
})

it("refuses a row tenant whose sharedTables don't have the queue's schema", async () => {
  await expect(addTwo('row', [], { sharedTables: ['pgbos.*', '*'] })).rejects.toMatchObject({
    code: 'TENANT_UNAVAILABLE',
  })
})
