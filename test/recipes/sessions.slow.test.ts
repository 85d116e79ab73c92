import { expect, it } from 'vitest'
import { as, bareApp, configOf } from '../support/app.js'
import { loadRecipe } from './load-recipe.js'
import { cookiesOf } from './two-tenants.js'

const NO_AUTHORIZE = ['request.session.tenantId === tenant.id', 'request.session.userId !== undefined']
const NO_HOOK = ['request.tenant && owner && owner !== request.tenant.id', 'false']

async function signedInToAcme(...undo) {
  const { addSessions } = await loadRecipe('recipes/sessions', { undo })
  const app = bareApp()
  const checkPassword = async ({ body }) => (body.password === 'right' ? 7 : undefined)
  await addSessions(app, { tenancy: { config: configOf() }, secret: 's'.repeat(32), checkPassword })
  const whoAmI = ({ session }) => ({ userId: session.userId ?? null })
  app.get('/me', whoAmI)
  app.get('/public', { config: { authorize: false } }, whoAmI)
  app.get('/health', { config: { tenant: false } }, whoAmI)
  const login = (id, password, headers?) =>
    app.inject({ method: 'POST', url: '/login', headers: as(id, headers), body: { password } })
  const cookie = cookiesOf(await login('acme', 'right'))
  return { login, cookie, get: (id, url, headers = { cookie }) => app.inject({ url, headers: as(id, headers) }) }
}

it("without the recipe, one tenant's cookie is signed in at another", async () => {
  const { get } = await signedInToAcme(NO_AUTHORIZE, NO_HOOK)
  expect((await get('globex', '/me')).json()).toEqual({ userId: 7 })
})

it("refuses one tenant's cookie at another, and keeps it valid at its own", async () => {
  const { get } = await signedInToAcme()
  expect((await get('globex', '/me')).json()).toMatchObject({ statusCode: 403, code: 'TENANT_FORBIDDEN' })
  expect((await get('acme', '/me')).json()).toEqual({ userId: 7 })
})

it("shows a public route no session of another tenant, which takes the recipe's hook", async () => {
  expect((await (await signedInToAcme(NO_HOOK)).get('globex', '/public')).json()).toEqual({ userId: 7 })
  const { get } = await signedInToAcme()
  expect((await get('globex', '/public')).json()).toEqual({ userId: null })
  expect((await get('acme', '/public')).json()).toEqual({ userId: 7 })
})

it('leaves the session alone on a route with no tenant', async () => {
  const { get } = await signedInToAcme()
  expect((await get('acme', '/health')).json()).toEqual({ userId: 7 })
})

it('lets nobody in without a password, and lets one user sign in to two tenants', async () => {
  const { get, login, cookie } = await signedInToAcme()
  expect((await get('acme', '/me', {})).statusCode).toBe(403)
  expect((await login('globex', 'wrong', { cookie })).statusCode).toBe(401)
  const second = cookiesOf(await login('globex', 'right', { cookie }))
  expect((await get('globex', '/me', { cookie: second })).statusCode).toBe(200)
  expect((await get('acme', '/me')).statusCode).toBe(200)
})
