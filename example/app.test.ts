import { asValue } from 'awilix'
import { DrizzleQueryError } from 'drizzle-orm'
import { createTestTenancy, injectAs, withOverrides } from 'fastify-tenantry/testing'
import { afterAll, expect, it } from 'vitest'
import { buildApp } from './app.js'
import { wiring } from './tenancy.js'

// These tests need no database.
const tenancy = createTestTenancy({ ...wiring, tenants: [{ id: 'acme', settings: { plan: 'pro' } }, 'globex'] })
const app = buildApp(tenancy)

afterAll(() => app.close())

it('is wired soundly for every tenant', async () => {
  expect(await tenancy.verify({ tenants: 'all' })).toMatchObject({ ok: true })
})

it('gives the pro plan its own notifier', async () => {
  const notifierOf = (id: string) => tenancy.run(id, (scope) => scope.cradle.notifier.name)
  expect([await notifierOf('acme'), await notifierOf('globex')]).toEqual(['digest', 'log'])
})

it('needs a known tenant for notes, and none for its health', async () => {
  expect((await app.inject('/health')).statusCode).toBe(200)
  expect((await app.inject('/notes')).json()).toMatchObject({ statusCode: 400, code: 'TENANT_REQUIRED' })
  expect((await injectAs(app, 'nobody', '/notes')).json()).toMatchObject({ statusCode: 404, code: 'TENANT_NOT_FOUND' })
})

it.each([{}, { text: '' }, { text: 'a\u0000b' }, { text: 'a', tags: [''] }])('refuses the note %j', async (payload) => {
  const response = await injectAs(app, 'acme', { method: 'POST', url: '/notes', payload })
  expect(response.statusCode).toBe(400)
})

it('keeps SQL out of a response', () => {
  const notes = { list: () => Promise.reject(new DrizzleQueryError('select "text" from "notes"', [])) }
  return withOverrides(tenancy, { notes: asValue(notes) }, async () => {
    const response = await injectAs(app, 'acme', '/notes')
    expect(response.statusCode).toBe(500)
    expect(response.body).not.toContain('select')
  })
})
