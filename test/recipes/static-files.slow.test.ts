import { join } from 'node:path'
import fastifyStatic from '@fastify/static'
import { expect, it } from 'vitest'
import { root } from '../docs/pages.js'
import { as, makeApp } from '../support/app.js'

it("exclude: ['/*'] serves @fastify/static at the root with no tenant, and other routes keep theirs", async () => {
  const app = await makeApp({ exclude: ['/*'], authorize: (_request, tenant) => tenant.id === 'acme' })
  await app.register(fastifyStatic, { root: join(root, 'docs') })
  app.get('/me', ({ tenant }) => tenant.id)
  expect((await app.inject('/recipes/README.md')).body).toContain('# Recipes')
  expect((await app.inject('/me')).json().code).toBe('TENANT_REQUIRED')
  expect((await app.inject({ url: '/me', headers: as('acme') })).body).toBe('acme')
  expect((await app.inject({ url: '/me', headers: as('globex') })).statusCode).toBe(403)
})
