import { AsyncResource } from 'node:async_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { sql } from 'drizzle-orm'
import { describe, expect, it, vi } from 'vitest'
import { as, makeApp, makeTenancy } from '../support/app.js'
import { IDS, useThreePlaces } from '../tenancy/three-places.js'

const places = useThreePlaces()
const userOf = async (db) =>
  (await db.execute(sql`select current_setting('app.user_id', true) as id`))[0].id || 'nobody'
const pgSettings = async ({ headers }) => nextTurn({ 'app.user_id': headers['x-user'] })

describe("the plugin's option pgSettings", () => {
  it("gives each statement and unit its own request's settings, and a job none", async () => {
    const { app, tenancy, db } = await places.app({ pgSettings })
    const handler = async ({ diScope, tenant }) => [
      await userOf(db),
      await userOf(diScope.cradle.db),
      await db.transaction(userOf),
      await tenancy.run(tenant.id, () => userOf(db)),
    ]
    app.get('/', handler)
    app.get('/unit', { config: { unitOfWork: true } }, handler)
    const asked = IDS.flatMap((id) =>
      ['/', '/unit'].flatMap((url) => [`${id}'s "ann"`, undefined].map((user) => ({ id, url, user }))),
    )
    const answers = asked.map(({ id, url, user }) => app.inject({ url, headers: as(id, user && { 'x-user': user }) }))
    expect((await Promise.all(answers)).map((answer) => answer.json())).toEqual(
      asked.map(({ user = 'nobody' }) => [user, user, user, 'nobody']),
    )
  })

  it('goes with the work that a request leaves behind', async () => {
    const { app, tenancy, db } = await places.app({ pgSettings })
    const later = []
    app.get('/', () => later.push(AsyncResource.bind(() => Promise.all([userOf(db), db.transaction(userOf)]))))
    for (const user of ['ann', 'bob']) await app.inject({ url: '/', headers: as('globex', { 'x-user': user }) })
    await expect.poll(() => tenancy.stats().inFlight).toBe(0)
    expect(await Promise.all(later.map((work) => work()))).toEqual([
      ['ann', 'ann'],
      ['bob', 'bob'],
    ])
  })

  it('is called once, after authorize, and only for a request that is let in and has a tenant', async () => {
    const calls = []
    const app = await makeApp({
      authorize: ({ url }) => calls.push(`authorize ${url}`) > 0 && url !== '/refused',
      pgSettings: ({ url }) => void calls.push(`settings ${url}`),
    })
    app.setNotFoundHandler(() => 'none')
    for (const url of ['/plain', '/refused']) app.get(url, () => 'ok')
    app.get('/exempt', { config: { authorize: false } }, (_request, reply) => reply.callNotFound())
    app.get('/central', { config: { tenant: false } }, () => 'ok')
    for (const url of ['/plain', '/refused', '/exempt', '/central']) await app.inject({ url, headers: as('acme') })
    expect(calls).toEqual([
      'authorize /plain',
      'settings /plain',
      'authorize /refused',
      'settings /exempt',
      'authorize /exempt',
    ])
  })

  it.each([
    ['throws', () => Promise.reject(Object.assign(new Error('no user'), { statusCode: 401 })), 401],
    ['sets the search path', () => ({ search_path: 'tenant_globex' }), 500],
    ["sets the tenant's value", () => ({ 'Tenantry.tenant_id': 'globex' }), 500],
  ])('keeps the handler from running if it %s, but refuses no preflight', async (_name, pgSettings, status) => {
    const app = await makeApp({ pgSettings })
    const handler = vi.fn(({ tenant }) => `as ${tenant?.id}`)
    app.all('/', handler)
    expect([(await app.inject({ url: '/', headers: as('acme') })).statusCode, handler.mock.calls]).toEqual([status, []])
    const headers = as('acme', { 'access-control-request-method': 'POST' })
    expect((await app.inject({ method: 'OPTIONS', url: '/', headers })).body).toBe('as undefined')
  })

  it('must be a function', async () => {
    await expect(makeApp({ pgSettings: { 'app.user_id': '1' } })).rejects.toThrow(/pgSettings.*a function/)
  })
})

describe('pgSettings of run and forEach', () => {
  it('hold for that job alone', async () => {
    const tenancy = places.tenancy()
    const options = { pgSettings: { 'app.user_id': 7 } }
    const look = async ({ cradle }) => [await userOf(cradle.db), await tenancy.run('acme', () => userOf(tenancy.db))]
    expect(await tenancy.run('initech', look, options)).toEqual(['7', 'nobody'])
    expect((await tenancy.forEach(look, options)).map(({ value }) => value)).toEqual(IDS.map(() => ['7', 'nobody']))
    expect(await tenancy.run('initech', look)).toEqual(['nobody', 'nobody'])
  })

  it.each([[{ role: 'postgres' }], ['app.user_id=1'], [() => ({})]])(
    'refuse %o before any job starts',
    async (pgSettings) => {
      const [tenancy, job] = [makeTenancy(), vi.fn()]
      await expect(tenancy.run('acme', job, { pgSettings })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
      await expect(tenancy.forEach(job, { pgSettings })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
      expect([job.mock.calls, tenancy.stats().inFlight]).toEqual([[], 0])
    },
  )
})
