import { connect } from 'node:net'
import { createTenancy } from 'fastify-tenantry'
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { createDatabase, sharedServer } from '../../support/postgres.js'
import { createRole, execute, failureOf, open, terminate } from '../fixtures.js'

let admin, role, passwordless
beforeAll(async () => {
  admin = (await createDatabase()).url
  const created = await createRole(admin, 'superuser')
  role = created.role
  passwordless = created.url.replace(':role-secret', '')
})

const token = async () => 'role-secret'

describe('a token as the password', () => {
  it.each(['password', 'pass'])('is used by a URL with none, and leaves alone a URL with its own: %s', async (key) => {
    const tenants = [{ id: 'acme', connectionString: passwordless, databases: { other: admin } }]
    const { db, databases } = await open({ tenants, postgres: { [key]: token } })
    const userOf = async (on) => (await on.execute('select current_user as name'))[0].name
    expect([await userOf(db), await userOf(databases.other)]).toEqual([role, 'postgres'])
  })

  async function start(connectionString, options) {
    const tenancy = createTenancy({ config: { catalog: { connectionString } }, ...options })
    onTestFinished(() => tenancy.close())
    await tenancy.start()
    return tenancy
  }

  it('opens a catalog whose URL has none, and is asked for again by each connection', async () => {
    const password = vi.fn(token)
    const socket = vi.fn(() => connect(sharedServer().port, '127.0.0.1'))
    const transform = { column: { from: (name) => name.toUpperCase() } }
    const { tenants } = await start(passwordless, { postgres: { password, socket, transform } })
    const sessions = await execute(admin, `select pid from pg_stat_activity where usename = '${role}'`)
    await Promise.all(sessions.map(({ pid }) => terminate(pid)))
    await vi.waitFor(() => expect(password).toHaveBeenCalledTimes(2), 15_000)
    expect([await tenants.list(), socket.mock.calls.length]).toEqual([[], 2])
  })

  it('comes from catalogPostgres beside a postgres function, which is called only for tenants', async () => {
    const postgres = vi.fn()
    await start(passwordless, { postgres, catalogPostgres: { password: token } })
    expect(postgres).not.toHaveBeenCalled()
    expect((await failureOf(start(passwordless, { catalogPostgres: { max: 2 } }))).message).toContain(
      '"catalogPostgres" option can\'t set "max"',
    )
  })

  it("keeps the tenants' options from a catalog that has its own password", async () => {
    const socket = vi.fn()
    await start(admin, { postgres: { password: token, ssl: 'verify-full', socket } })
    expect(socket).not.toHaveBeenCalled()
  })
})

describe('a server with no TLS', () => {
  const attempt = async (query, postgres = {}) => {
    const { pid, logs } = await open({ tenants: [{ id: 'acme', connectionString: `${admin}?${query}` }], postgres })
    return { error: await failureOf(pid()), logs, pid }
  }

  it.each([
    ['sslnegotiation=direct', {}],
    ['application_name=a', { sslnegotiation: 'direct' }],
    ['sslmode=require', { ssl: false }],
    ['sslmode=verify-full', { ssl: 'prefer' }],
  ])('is not spoken to in plain text under %s and %o', async (query, postgres) => {
    const { error } = await attempt(query, postgres)
    expect(error).toMatchObject({
      code: 'TENANT_UNAVAILABLE',
      cause: { code: expect.stringMatching(/SSL|ECONNRESET/) },
    })
  })

  it('is refused by name when TLS is both needed and turned off', async () => {
    const { error } = await attempt('sslnegotiation=direct&sslmode=disable')
    expect(error).toMatchObject({ code: 'CONFIG_INVALID', message: expect.stringContaining('TLS is turned off') })
  })

  it('is not used for the catalog under sslnegotiation=direct', async () => {
    const tenancy = createTenancy({ config: { catalog: { connectionString: `${admin}?sslnegotiation=direct` } } })
    onTestFinished(() => tenancy.close())
    await expect(tenancy.start()).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })
  })

  it.each([
    ['sslmode=verify-ca', {}, ['any public authority']],
    ['sslmode=verify-full', { ssl: { rejectUnauthorized: false } }, ['any certificate is accepted']],
    ['sslmode=verify-full', { ssl: 'require' }, ['any certificate is accepted']],
    ['sslmode=verify-ca', { ssl: true }, []],
    ['sslmode=require', {}, []],
  ])('gets one warning if %s and %o check less than they seem to', async (query, postgres, expected) => {
    const { logs, pid } = await attempt(query, postgres)
    const failures = () => logs.filter(({ err }) => err)
    await vi.waitFor(async () => expect((await failureOf(pid())) && failures().length).toBeGreaterThan(1), 15_000)
    const warnings = logs.filter(({ err }) => !err).map(({ message }) => message)
    expect(warnings).toEqual(expected.map((text) => expect.stringContaining(text)))
  })
})
