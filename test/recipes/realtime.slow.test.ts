import { expect, it, onTestFinished } from 'vitest'
import { makeTenancy } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { ISOLATIONS, twoTenants } from './two-tenants.js'

const IDS = ['acme', 'globex']

it.each(ISOLATIONS)('tells each tenant of its own notes that commit, under %s isolation', async (isolation) => {
  const { addNote, listenForNotes } = await loadRecipe('recipes/realtime')
  const config = await twoTenants(isolation)
  const tenancy = makeTenancy({ config })
  const urls = new Set(IDS.map((id) => config.defaults.connectionString.replace('{id}', id)))
  const feed = await listenForNotes(tenancy, [...urls])
  onTestFinished(() => feed.close())
  const heard = { acme: [], globex: [] }
  for (const id of IDS) feed.subscribe(id, ({ text }) => heard[id].push(text))

  for (const id of IDS) {
    await tenancy.run(id, async ({ cradle }) => {
      await cradle.unitOfWork.run(() => addNote(cradle, 'undone').then(cradle.unitOfWork.rollbackOnly))
      await addNote(cradle, `of ${id}`)
    })
  }
  await expect.poll(() => heard).toEqual({ acme: ['of acme'], globex: ['of globex'] })
})
