import { asFunction, asValue } from 'awilix'
import { perTenant } from 'fastify-tenantry'
import { createTestTenancy, injectAs, withOverrides } from 'fastify-tenantry/testing'
import { describe, expect, it, onTestFinished } from 'vitest'
import { configOf, makeApp } from '../support/app.js'

const testApp = (options) => makeApp({ config: undefined, tenancy: createTestTenancy(options) })

describe('createTestTenancy', () => {
  it('serves tenants and units of work with no database, and says so in the log when a query is sent', async () => {
    const app = await testApp({ tenants: ['acme', { id: 'globex', settings: { plan: 'pro' } }] })
    app.post('/plan', { config: { unitOfWork: true } }, (request) => request.tenant.settings.plan)
    app.get('/query', (request) => request.diScope.cradle.db.execute('select 1'))
    expect((await injectAs(app, 'globex', { method: 'POST', url: '/plan' })).body).toBe('pro')
    expect((await injectAs(app, 'acme', '/query')).json().code).toBe('TENANT_UNAVAILABLE')
    expect(JSON.stringify(app.lines)).toContain('A test tenancy has no database')
  })
})

describe('withOverrides', () => {
  it('replaces a service of any lifetime, for its dependents too, and puts everything back after a failure', async () => {
    const disposed = []
    const tenancy = createTestTenancy({
      tenants: ['acme'],
      services: {
        clock: asValue('real'),
        report: asFunction(({ clock }) => ({ clock }))
          .singleton()
          .disposer(({ clock }) => disposed.push(clock)),
        mailer: perTenant(asFunction(() => 'plain')),
        digest: perTenant(asFunction(({ mailer, extra }) => `${mailer} ${extra}`)),
      },
      configureTenant: () => ({ mailer: asValue('pro'), extra: asValue('extra') }),
      verify: false,
    })
    onTestFinished(() => tenancy.close())
    const look = () => tenancy.run('acme', ({ cradle: { report, digest, db } }) => ({ report, digest, db }))
    const before = await look()

    const fakes = { clock: asValue('fake'), mailer: asValue('fake'), extra: asValue('too'), db: asValue('no db') }
    await expect(withOverrides(tenancy, fakes, () => look().then((seen) => Promise.reject(seen)))).rejects.toEqual({
      report: { clock: 'fake' },
      digest: 'fake too',
      db: 'no db',
    })
    const after = await look()
    expect(after.report).toBe(before.report)
    expect([after.digest, typeof after.db.select, disposed]).toEqual(['pro extra', 'function', ['fake']])
  })
})

describe('injectAs', () => {
  const appWith = async (identify) => {
    const tenants = [{ id: 'acme', hosts: ['portal.acme.test'] }, { id: 'globex' }]
    const app = await makeApp({ config: configOf(tenants, { identify }) })
    app.get('/', (request) => `${request.tenant.id} ${request.headers.accept}`)
    return app
  }

  it.each([{ header: 'x-customer' }, { domains: ['example.com'] }, {}])(
    'names the tenant under %j',
    async (identify) => {
      const response = await injectAs(await appWith(identify), 'acme', { url: '/', headers: { accept: 'text/plain' } })
      expect(response.body).toBe('acme text/plain')
    },
  )

  it('says so when nothing can name the tenant', async () => {
    await expect(injectAs(await appWith({}), 'globex', '/')).rejects.toThrow('No header, domain or host names')
  })
})
