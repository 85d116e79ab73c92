import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, it, vi } from 'vitest'
import { as, bareApp } from '../support/app.js'
import * as schema from './better-auth-schema.js'
import { loadRecipe } from './load-recipe.js'
import { cookiesOf, ISOLATIONS, twoTenants } from './two-tenants.js'

const migrations = mkdtempSync(join(tmpdir(), 'tenantry-better-auth-'))

beforeAll(async () => {
  vi.stubEnv('BETTER_AUTH_SECRET', 'Zk3vQ8mT1xLr7bNw5cHy0pJd9sGa2eUf')
  const { generateDrizzleJson, generateMigration } = createRequire(import.meta.url)('drizzle-kit/api')
  const statements = await generateMigration(generateDrizzleJson({}), generateDrizzleJson(schema))
  mkdirSync(join(migrations, 'meta'))
  writeFileSync(join(migrations, '0000_auth.sql'), statements.join('--> statement-breakpoint\n'))
  const journal = { version: '7', dialect: 'postgresql', entries: [{ idx: 0, when: 1, tag: '0000_auth' }] }
  writeFileSync(join(migrations, 'meta/_journal.json'), JSON.stringify(journal))
})

afterAll(() => {
  vi.unstubAllEnvs()
  rmSync(migrations, { recursive: true })
})

// better-auth skips its origin check when it finds itself in a test.
const AS_IN_PRODUCTION = [
  'betterAuth({',
  'betterAuth({ advanced: { disableOriginCheck: false }, logger: { disabled: true },',
]

async function signedUpToAcme(isolation, undo = []) {
  const { addAuth } = await loadRecipe('recipes/better-auth', {
    undo: [AS_IN_PRODUCTION, ...undo],
    schema: 'test/recipes/better-auth-schema.ts',
  })
  const app = bareApp()
  await addAuth(app, await twoTenants(isolation, migrations))
  app.get('/private', ({ tenant }) => tenant.id)
  const body = { name: 'Ann', email: 'ann@example.com', password: 'a long password' }
  const post = (id, action, from = id) =>
    app.inject({
      method: 'POST',
      url: `/api/auth/${action}/email`,
      headers: as(id, { origin: `https://${from}.example.com` }),
      body,
    })
  const cookie = cookiesOf(await post('acme', 'sign-up'))
  expect(cookie).toContain('session_data=')
  return { post, get: (id, url) => app.inject({ url, headers: as(id, { cookie }) }) }
}

it("with one secret for all, the cookie cache signs one tenant's user in at another", async () => {
  const { get } = await signedUpToAcme('database', [['secretOf(tenant),', 'process.env.BETTER_AUTH_SECRET,']])
  expect((await get('globex', '/private')).body).toBe('globex')
  expect((await get('globex', '/api/auth/get-session')).json().user.email).toBe('ann@example.com')
})

it.for(ISOLATIONS)('under %s, a cookie and a password count only at their own tenant', async (isolation) => {
  const { get, post } = await signedUpToAcme(isolation)
  expect((await get('acme', '/private')).body).toBe('acme')
  expect((await get('globex', '/private')).json()).toMatchObject({ statusCode: 403, code: 'TENANT_FORBIDDEN' })
  expect((await get('globex', '/api/auth/get-session')).json()).toBeNull()
  expect((await post('globex', 'sign-in')).statusCode).toBe(401)
  expect((await post('globex', 'sign-up')).statusCode).toBe(200)
  expect((await post('acme', 'sign-in')).statusCode).toBe(200)
  expect((await post('acme', 'sign-in', 'globex')).json().code).toBe('INVALID_ORIGIN')
})
