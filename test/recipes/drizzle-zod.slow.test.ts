import { expect, it } from 'vitest'
import { notes } from '../../example/schema.js'
import { as, makeApp } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { ISOLATIONS, notesOf, twoTenants } from './two-tenants.js'

it.for(ISOLATIONS)('under %s, a body can name another tenant only without the recipe', async (isolation) => {
  const recipes = {
    with: await loadRecipe('recipes/drizzle-zod'),
    without: await loadRecipe('recipes/drizzle-zod', { undo: [['.omit({ tenantId: true })', '']] }),
  }
  const app = await makeApp({ config: await twoTenants(isolation) })
  for (const [name, { newNote, changedNote }] of Object.entries(recipes)) {
    app.post(`/${name}`, async ({ body, diScope }) => diScope.cradle.db.insert(notes).values(newNote.parse(body)))
    app.put(`/${name}`, async ({ body, diScope }) => diScope.cradle.db.update(notes).set(changedNote.parse(body)))
  }
  async function send(method, url) {
    const response = await app.inject({ method, url, headers: as('acme'), body: { text: method, tenantId: 'globex' } })
    return [response.statusCode, ...(await notesOf(app.tenancy, 'acme')).map((note) => `${note.text} ${note.tenantId}`)]
  }

  expect(await send('POST', '/with')).toEqual([200, 'POST acme'])
  expect(await send('PUT', '/with')).toEqual([200, 'PUT acme'])
  expect(await send('POST', '/without')).toEqual(
    isolation === 'row' ? [500, 'PUT acme'] : [200, 'POST globex', 'PUT acme'],
  )
  expect(await notesOf(app.tenancy, 'globex')).toEqual([])
})
