import { describe, expect, it } from 'vitest'
import { as, makeApp } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { textsOf, twoTenants } from './two-tenants.js'

async function trpcApp(unitOfWork, undo = []) {
  const { addTrpc } = await loadRecipe('recipes/trpc', { undo })
  const app = await makeApp({ config: await twoTenants(), unitOfWork })
  await addTrpc(app)
  return app
}

const batch = (app, inputs, headers = {}) =>
  app.inject({
    method: 'POST',
    url: `/trpc/${inputs.map(() => 'addNotes').join()}?batch=1`,
    headers: as('acme', headers),
    body: { ...inputs },
  })

const SECOND_FAILS = [['a', 'b'], ['half', ''], ['c']]

it("unitOfWork: 'writes' alone commits half of a procedure that fails in a batch", async () => {
  const app = await trpcApp('writes', [["type !== 'mutation'", 'true']])
  expect((await batch(app, SECOND_FAILS)).statusCode).toBe(207)
  expect(await textsOf(app.tenancy, 'acme')).toEqual(['a', 'b', 'c', 'half'])
})

describe.for([['writes'], [undefined]])('with unitOfWork: %s', ([unitOfWork]) => {
  it('a procedure that inserts and then throws is rolled back, and the rest of its batch is saved', async () => {
    const app = await trpcApp(unitOfWork)
    const alone = await app.inject({ method: 'POST', url: '/trpc/addNotes', headers: as('acme'), body: ['half', ''] })
    expect(alone.statusCode).toBe(400)
    const response = await batch(app, SECOND_FAILS)
    expect(response.statusCode).toBe(207)
    expect(response.json().map(({ error }) => error?.message)).toEqual([
      undefined,
      'A note needs some text.',
      undefined,
    ])
    expect(await textsOf(app.tenancy, 'acme')).toEqual(['a', 'b', 'c'])
    expect((await app.inject({ url: '/trpc/notes', headers: as('globex') })).json().result.data).toEqual([])
  })

  it('the same holds in a streamed batch, and when a statement fails', async () => {
    const app = await trpcApp(unitOfWork)
    const response = await batch(app, [...SECOND_FAILS, ['half', 'no \0 in text']], {
      'trpc-accept': 'application/jsonl',
    })
    expect([response.statusCode, response.body.match(/"error"/g).length]).toEqual([200, 2])
    expect(await textsOf(app.tenancy, 'acme')).toEqual(['a', 'b', 'c'])
  })

  it('the same holds for procedures that start after a streamed response has begun', async () => {
    const late =
      't.procedure.use(({ ctx, next }) => ctx.cradle.tenancy.run("acme", (job) => job.cradle.db.execute("select 1")).then(() => next())).use('
    const app = await trpcApp(unitOfWork, [['t.procedure.use(', late]])
    await batch(app, SECOND_FAILS, { 'trpc-accept': 'application/jsonl' })
    expect(await textsOf(app.tenancy, 'acme')).toEqual(['a', 'b', 'c'])
  })
})
