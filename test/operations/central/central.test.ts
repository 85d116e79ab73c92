import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { asFunction } from 'awilix'
import { sql } from 'drizzle-orm'
import { pgTable, text } from 'drizzle-orm/pg-core'
import { asCentralDb, createTenancy } from 'fastify-tenantry'
import { createTestTenancy, withRollback } from 'fastify-tenantry/testing'
import { describe, expect, it, vi } from 'vitest'
import { failureOf } from '../../database/fixtures.js'
import { configOf, makeApp, makeTenancy } from '../../support/app.js'
import { until } from '../../support/until.js'
import { asSuperuser, asTenant, column, createDeployment, createRole, PASSWORD, relay } from '../deployment.js'

const users = pgTable('users', { name: text().notNull() })
const services = { central: asCentralDb({ users }) }
const boom = () => Promise.reject(new Error('boom'))

/** A central database, as an application role with an admin beside it, and the tenant acme. */
async function deploy(more = {}, options = {}) {
  const deployment = await createDeployment(null)
  deployment.addMigration('0000_first', 'create table notes (text text)')
  const folder = join(deployment.folder, 'central')
  mkdirSync(join(folder, 'meta'), { recursive: true })
  writeFileSync(join(folder, '0000_first.sql'), 'create table users (name text not null)')
  const journal = { version: '7', dialect: 'postgresql', entries: [{ idx: 0, when: 1, tag: '0000_first' }] }
  writeFileSync(join(folder, 'meta/_journal.json'), JSON.stringify(journal))
  const connectionString = deployment.url('main', await createRole())
  const central = { connectionString, adminConnectionString: deployment.url('main'), migrations: './central' }
  const acme = deployment.tenant('acme')
  const tenancy = await deployment.open([acme], { central, ...more }, { services, ...options })
  const progress = []
  const report = await tenancy.migrate({ createDatabases: true, onProgress: (each) => progress.push(each) })
  const stored = async () => column(await deployment.sql('main', 'select name from users order by 1'))
  return { ...deployment, tenancy, central, acme, report, progress, stored }
}

describe('the central database', () => {
  it('is created and migrated first, and left alone when tenants are named', async () => {
    const { tenancy, report, progress } = await deploy()
    const migrated = { status: 'migrated', applied: ['0000_first'] }
    expect(report).toMatchObject({
      ok: true,
      targets: [
        { ...migrated, central: true, tenants: [] },
        { ...migrated, tenants: ['acme'] },
      ],
    })
    expect(progress.map(({ done, total, target }) => [done, total, target.central])).toEqual([
      [1, 2, true],
      [2, 2, undefined],
    ])
    expect((await tenancy.migrate({ tenants: ['acme'] })).targets).toMatchObject([{ tenants: ['acme'] }])
    expect((await tenancy.migrate({ tenants: ['(central)'] })).targets).toMatchObject([{ central: true }])
    await expect(tenancy.migrate({ dryrun: true })).rejects.toThrow(/dryrun/)
  })

  it("has transactions of its own, joins no tenant's unit, and is covered by withRollback", async () => {
    const { tenancy, stored } = await deploy()
    await tenancy.run('acme', async ({ cradle: { central, db, unitOfWork } }) => {
      const add = (name, on = central) => on.insert(users).values({ name })
      await failureOf(unitOfWork.run(() => add('outlives the unit').then(boom)))
      const failing = async (tx) => {
        await Promise.all([add('lost', tx), add('lost too'), db.execute(sql`insert into notes values ('kept')`)])
        await boom()
      }
      await failureOf(central.transaction(failing))
      await central.transaction((tx) => add('committed', tx))
      await withRollback(tenancy, async () => {
        await add('in a test')
        expect(await central.query.users.findMany()).toHaveLength(3)
      })
    })
    expect(await stored()).toEqual(['committed', 'outlives the unit'])
    expect(await asTenant(tenancy, 'acme', 'select text from notes')).toEqual([{ text: 'kept' }])
  })

  it('serves a route with no tenant and a seed, and a disposer can still write to it', async () => {
    const audit = asFunction(({ central }) => central)
      .singleton()
      .disposer((central) => central.insert(users).values({ name: 'disposed' }))
    const { tenancy, stored, tenant } = await deploy({}, { services: { ...services, audit } })
    const app = await makeApp({ config: undefined, tenancy })
    app.get('/', { config: { tenant: false } }, ({ diScope }) => diScope.cradle.audit.select().from(users))
    const seed = ({ cradle }) => cradle.central.insert(users).values({ name: cradle.tenant.id })
    await tenancy.tenants.create(tenant('globex'), { seed })
    expect((await app.inject('/')).json()).toEqual([{ name: 'globex' }])
    await app.close()
    expect(await stored()).toEqual(['disposed', 'globex'])
  })

  it('answers units of work that hold every other connection under the cap', async () => {
    const { tenancy } = await deploy({ pool: { maxConnections: 5, acquireTimeoutMs: 10_000 } })
    let most = 0
    const unit = ({ cradle: { central, db, unitOfWork } }) =>
      unitOfWork.run(async () => {
        await db.execute(sql`select 1`)
        await until(() => expect(tenancy.stats().servers[0].waiting > 0 || most > 0).toBe(true))
        const [{ count }] = await central.execute(sql`select count(*)::int from users`)
        most = Math.max(most, tenancy.stats().servers[0].open)
        return count
      })
    const counts = await Promise.all(Array.from({ length: 30 }, () => tenancy.run('acme', unit)))
    expect([counts, most]).toEqual([Array(30).fill(0), 5])
  })

  it('stays under the cap, and is never shown to a postgres function', async () => {
    const postgres = vi.fn(() => undefined)
    const centralPostgres = { connection: { application_name: 'the central one' } }
    const { tenancy } = await deploy({ pool: { maxConnections: 2 } }, { postgres, centralPostgres })
    const ask = (db) => db.execute(sql`select current_setting('application_name') as name, pg_sleep(0.02)`)
    const names = await tenancy.run('acme', ({ cradle: { central, db } }) =>
      Promise.all(
        [central, db, central, db, central].map(async (each) => {
          const [{ name }] = await ask(each)
          expect(tenancy.stats().servers[0].open).toBeLessThanOrEqual(2)
          expect(tenancy.stats({ perTenant: true }).tenants.map(({ id }) => id)).toEqual(['acme'])
          return name === 'the central one'
        }),
      ),
    )
    expect(names).toEqual([true, false, true, false, true])
    expect(new Set(postgres.mock.calls.map(([{ id }]) => id))).toEqual(new Set(['acme']))
  })

  it.each(['database', 'schema'])('is kept from a %s tenant that reaches it by another name', async (isolation) => {
    const { open, tenancy: first, central, acme, url, stored } = await deploy()
    const intruder = { id: 'intruder', isolation, connectionString: (await relay())(url('main')) }
    await expect(first.tenants.create(intruder, { adopt: true })).rejects.toThrow(/belongs to the central database/)

    const tenancy = await open([acme, intruder], { central }, { services })
    expect((await failureOf(asTenant(tenancy, 'intruder', 'select 1'))).cause.message).toMatch(/the central database/)
    await expect(tenancy.migrate()).rejects.toThrow(/lead to the central database: intruder/)
    await expect(tenancy.tenants.remove('intruder', { drop: true })).rejects.toThrow(/belongs to the central database/)
    await tenancy.run('acme', ({ cradle }) => cradle.central.insert(users).values({ name: 'still served' }))
    expect([await stored(), await asTenant(tenancy, 'acme', 'select from notes')]).toEqual([['still served'], []])
  })

  it('fails with 503 and no password while it is down, and the tenants go on', async () => {
    const { tenancy, name } = await deploy()
    await asSuperuser('postgres', `alter database ${name('main')} allow_connections false`)
    const error = await failureOf(tenancy.run('acme', ({ cradle }) => cradle.central.select().from(users)))
    expect([error.statusCode, error.message]).toEqual([503, 'The central database is unavailable. Try again.'])
    expect(error.cause.message).not.toContain(PASSWORD)
    expect(await asTenant(tenancy, 'acme', 'select from notes')).toEqual([])
  })
})

describe('the key central', () => {
  const url = (database) => `postgres://app:secret@unused.invalid/${database}`

  it.each([
    [{ connectionString: url('acme') }, /tenants\[0\].connectionString .* is the central database/],
    [{ connectionString: url('rows') }, /tenants\[1\].connectionString .* is the central database/],
    [{ connectionString: url('{id}') }, /central.connectionString has "{id}"/],
    [{ connectionString: 'mysql://app:secret@host/db' }, /central.connectionString is not a Postgres URL/],
    [{ connectionString: url('a'), adminConnectionString: url('b') }, /Both must lead to one database/],
    [{ connectionString: url('a'), migrations: './drizzle' }, /a folder of its own/],
    [{ url: url('a') }, /Did you mean "connectionString"/],
  ])('refuses %j', async (central, message) => {
    const tenants = [{ id: 'acme' }, { id: 'rows', isolation: 'row' }]
    const error = await failureOf(
      createTenancy({ config: configOf(tenants, { central, migrations: 'drizzle' }) }).start(),
    )
    expect(error.message).toMatch(message)
    expect(error.message).not.toContain('secret')
  })

  it('is needed by asCentralDb, which verify builds without connecting', async () => {
    await expect(makeTenancy({ services }).start()).rejects.toThrow(/needs a central database/)
    const socket = vi.fn()
    const eager = asFunction(({ central }) => central.select().from(users).execute() && 1).singleton()
    const config = configOf(undefined, { central: { connectionString: url('main') } })
    const tenancy = makeTenancy({ config, postgres: { socket }, services: { ...services, eager } })
    expect(await tenancy.verify()).toMatchObject({ ok: true, unchecked: [] })
    expect([socket.mock.calls, tenancy.stats().servers]).toEqual([[], []])
    const forTests = createTestTenancy({ tenants: ['acme'], services })
    await forTests.start()
    await forTests.close()
  })

  it('warns that a change needs a restart', async () => {
    const config = configOf(undefined, { central: { connectionString: url('main') } })
    const tenancy = makeTenancy({ config })
    await tenancy.reload()
    await tenancy.reload()
    expect(tenancy.lines).toEqual([])
    config.central = { connectionString: url('other') }
    await tenancy.reload()
    expect(tenancy.lines).toMatchObject([{ msg: 'A change to "central" needs a restart to take effect' }])
  })
})
