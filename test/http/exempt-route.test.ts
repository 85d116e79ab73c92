import { describe, expect, it, vi } from 'vitest'
import { as, makeApp } from '../support/app.js'

const who = (request) => ({ id: request.tenant?.id ?? null })
const exempt = { config: { authorize: false } }

describe('config.authorize: false', () => {
  it('gives the route its tenant without asking authorize, and exempts no other route', async () => {
    const authorize = vi.fn(() => false)
    const app = await makeApp({ authorize })
    app.get('/login', exempt, who)
    app.get('/either', { config: { authorize: false, tenant: 'optional' } }, who)
    app.get('/notes', { config: { authorize: true } }, who)
    const get = async (url, headers = {}) => (await app.inject({ url, headers })).json()
    expect([await get('/login', as('acme')), await get('/either', as('acme')), await get('/either')]).toEqual([
      { id: 'acme' },
      { id: 'acme' },
      { id: null },
    ])
    expect((await get('/login')).code).toBe('TENANT_REQUIRED')
    expect(authorize).not.toHaveBeenCalled()
    expect((await get('/notes', as('acme'))).code).toBe('TENANT_FORBIDDEN')
  })

  it('still refuses a claim for another tenant that is known only late', async () => {
    const app = await makeApp({ authorize: () => false, identifyBy: [(request) => request.claim] })
    const preHandler = async (request) => void Object.assign(request, { claim: request.query.claim })
    app.get('/', { ...exempt, preHandler }, who)
    const status = async (url) => (await app.inject({ url, headers: as('acme') })).statusCode
    expect([await status('/'), await status('/?claim=acme'), await status('/?claim=globex')]).toEqual([200, 200, 400])
  })

  it('does not pass its exemption on to a not-found handler', async () => {
    const app = await makeApp({ authorize: () => false, identifyBy: [() => undefined] })
    app.get('/', exempt, (_request, reply) => reply.callNotFound())
    app.setNotFoundHandler(who)
    expect((await app.inject({ url: '/', headers: as('acme') })).json()).toEqual({ id: null })
  })

  it.each(['false', 0, null, () => true, { role: 'admin' }])(
    'leaves the value %s to the app, and still authorizes',
    async (authorize) => {
      const app = await makeApp({ authorize: () => false })
      app.get('/', { config: { authorize } }, who)
      expect((await app.inject({ url: '/', headers: as('acme') })).statusCode).toBe(403)
    },
  )
})
