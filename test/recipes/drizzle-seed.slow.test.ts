import { reset, seed } from 'drizzle-seed'
import { expect, it } from 'vitest'
import { notes, tags } from '../../example/schema.js'
import { makeTenancy } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { ISOLATIONS, notesOf, twoTenants } from './two-tenants.js'

/** The tenant column of every row that a tenant sees. */
const ownersIn = (tenancy, id) =>
  tenancy.run(id, async ({ cradle: { db } }) =>
    [...(await db.select().from(notes)), ...(await db.select().from(tags))].map((row) => row.tenantId),
  )

it('without the recipe, rows get made-up tenants under schema', async () => {
  const tenancy = makeTenancy({ config: await twoTenants('schema') })
  await tenancy.run('acme', ({ cradle }) => seed(cradle.db, { notes }))
  const owners = await ownersIn(tenancy, 'acme')
  expect([owners.length, owners.includes('acme')]).toEqual([10, false])
})

it('without the recipe, the policy refuses the rows under row', async () => {
  const tenancy = makeTenancy({ config: await twoTenants('row') })
  const seeding = tenancy.run('acme', ({ cradle }) => seed(cradle.db, { notes }))
  await expect(seeding).rejects.toMatchObject({ cause: { message: expect.stringContaining('row-level security') } })
})

it.for(ISOLATIONS)('under %s, seeding and emptying a tenant touch no other', async (isolation) => {
  const { seedTenant } = await loadRecipe('recipes/drizzle-seed', { heading: 'Seeding a tenant' })
  const { emptyTenant } = await loadRecipe('recipes/drizzle-seed', { heading: 'Emptying a tenant' })
  const tenancy = makeTenancy({ config: await twoTenants(isolation) })
  for (const id of ['acme', 'globex']) await seedTenant(tenancy, id)
  expect(await ownersIn(tenancy, 'acme')).toEqual(Array(20).fill('acme'))

  await tenancy.run('acme', ({ cradle }) => cradle.db.insert(notes).values({ text: 'by the application' }))
  expect(await notesOf(tenancy, 'acme')).toHaveLength(11)

  await emptyTenant(tenancy, 'acme')
  expect(await ownersIn(tenancy, 'acme')).toEqual([])

  await seedTenant(tenancy, 'acme')
  const refusal = await tenancy
    .run('acme', ({ cradle }) => reset(cradle.db, { notes, tags }))
    .catch((error) => error.code)
  const left = (await ownersIn(tenancy, 'acme')).length
  expect([refusal, left]).toEqual(isolation === 'database' ? [undefined, 0] : ['STATEMENT_REFUSED', 20])
  expect(await ownersIn(tenancy, 'globex')).toEqual(Array(20).fill('globex'))
})
