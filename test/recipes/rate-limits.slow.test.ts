import { expect, it } from 'vitest'
import { as, configOf, makeApp } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'

async function afterAcmeUsedItsAllowance(undo = [], options = {}) {
  const { addRateLimit } = await loadRecipe('recipes/rate-limits', { undo })
  const config = configOf([{ id: 'acme' }, { id: 'globex' }, { id: 'hooli', settings: { plan: 'pro' } }])
  const app = await makeApp({ config, ...options })
  await addRateLimit(app)
  app.get('/', () => 'ok')
  app.get('/health', { config: { tenant: false } }, () => 'ok')
  const get = (id, rest = {}) => app.inject({ url: '/', headers: as(id), ...rest })
  for (let sent = 0; sent < 100; sent++) expect((await get('acme')).statusCode).toBe(200)
  expect((await get('acme')).statusCode).toBe(429)
  return get
}

it("with the default key, one tenant uses up another's allowance", async () => {
  const get = await afterAcmeUsedItsAllowance([['keyGenerator:', '// keyGenerator:']])
  expect((await get('globex')).statusCode).toBe(429)
})

it('counts each tenant and address apart, with the allowance of its plan', async () => {
  const get = await afterAcmeUsedItsAllowance()
  const left = async (...args) => (await get(...args)).headers['x-ratelimit-remaining']
  expect(await left('globex')).toBe('99')
  expect(await left('hooli')).toBe('999')
  expect(await left('acme', { remoteAddress: '127.0.0.2' })).toBe('99')
  expect(await left('acme', { url: '/health' })).toBe('99')
})

it('counts tenants apart under a later identifyHook, given the same hook', async () => {
  const hook = [['timeWindow:', "hook: 'preHandler', timeWindow:"]]
  const get = await afterAcmeUsedItsAllowance(hook, { identifyHook: 'preHandler' })
  expect((await get('globex')).statusCode).toBe(200)
})
