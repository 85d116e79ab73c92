import { asFunction } from 'awilix'
import { describe, expect, it } from 'vitest'
import { configOf, makeTenancy } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'

/** What each tenant reads after acme has cached its plan. */
async function plansIn(cache) {
  const tenancy = makeTenancy({ config: configOf([{ id: 'acme' }, { id: 'acme-eu' }]), services: { cache } })
  const read = async (id, key) => (await tenancy.run(id, ({ cradle }) => cradle.cache.get(key))) ?? null
  for (const key of ['plan', 'eu-plan']) await tenancy.run('acme', ({ cradle }) => cradle.cache.set(key, 'pro'))
  return { own: await read('acme', 'plan'), other: await read('acme-eu', 'plan') }
}

describe('a cache in memory', () => {
  const load = async (...undo) =>
    (await loadRecipe('recipes/caches', { heading: 'A cache in memory', undo })).services.cache

  it("gives one tenant another's value if it is a singleton", async () => {
    const cache = await load(['perTenant(asFunction(makeCache))', 'asFunction(makeCache).singleton()'])
    expect(await plansIn(cache)).toEqual({ own: 'pro', other: 'pro' })
  })

  it('keeps tenants apart with perTenant', async () => {
    expect(await plansIn(await load())).toEqual({ own: 'pro', other: null })
  })
})

describe('a shared cache', () => {
  async function load(...undo) {
    const { cacheOn } = await loadRecipe('recipes/caches', { heading: 'A shared cache', undo })
    const entries = new Map()
    return cacheOn({ get: async (key) => entries.get(key), set: async (key, value) => entries.set(key, value) })
  }

  it.for([
    ['no id in its keys', ['keyOf(key)', 'key']],
    ['a hyphen after the id', ['id}:', 'id}-']],
  ])("gives one tenant another's value with %s", async ([, undo]) => {
    expect(await plansIn(await load(undo))).toEqual({ own: 'pro', other: 'pro' })
  })

  it('keeps tenants apart with the wrapper', async () => {
    expect(await plansIn(await load())).toEqual({ own: 'pro', other: null })
  })

  it('is refused to a singleton at start', async () => {
    const services = { cache: await load(), reports: asFunction(({ cache }) => ({ cache })).singleton() }
    await expect(makeTenancy({ services }).start()).rejects.toMatchObject({ code: 'LIFETIME_VIOLATION' })
  })
})
