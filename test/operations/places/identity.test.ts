import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { sharedServer, startServer, uniqueName } from '../../support/postgres.js'
import { asTenant, column, createDeployment, createRole, hold, PASSWORD, query, relay } from '../deployment.js'
import { userPooler } from './user-pooler.js'

let second
beforeAll(async () => {
  second = await startServer()
  await query(`${second.url}/template1`, 'drop database postgres')
})
afterAll(() => second.destroy())

const onSecond = (text, database = 'template1') => query(`${second.url}/${database}`, text)
/** `served`, or the reason why the tenant's statement was refused. */
const outcome = (tenancy, id, text = 'select from notes') =>
  asTenant(tenancy, id, text).then(
    () => 'served',
    (error) => {
      let cause = error
      while (cause.cause) cause = cause.cause
      return cause.message
    },
  )
const statuses = ({ targets }) => targets.map(({ tenants, status, error }) => [tenants.join(), error ?? status])

/** Suffixes `one` and `same` lead to the shared server, and `two` to the second. */
async function pooled() {
  const d = await createDeployment()
  const app = await createRole()
  await onSecond(
    `create role ${d.owner.name} login createdb password '${PASSWORD}'; create role ${app.name} login password '${PASSWORD}'`,
  )
  const { port } = sharedServer()
  const routes = { one: { port }, same: { port }, two: { port: Number(new URL(second.url).port) } }
  const { through, logins } = await userPooler(routes)
  const tenant = (id, isolation, suffix, keys = {}) => ({
    id,
    isolation,
    connectionString: through(d.url('db', app), suffix),
    adminConnectionString: through(d.url('db'), suffix),
    ...keys,
  })
  return { d, routes, tenant, through, logins }
}

describe('behind a pooler that picks the server by the user name', () => {
  it.each(['row', 'database'])(
    'two %s tenants are each migrated, granted and served on their own server',
    async (isolation) => {
      const { d, tenant, logins } = await pooled()
      const tenancy = await d.open([tenant('a', isolation, 'one'), tenant('b', isolation, 'two')])
      expect(logins).toEqual([])
      expect(statuses(await tenancy.migrate({ createDatabases: true }))).toEqual([
        ['a', 'migrated'],
        ['b', 'migrated'],
      ])
      for (const id of ['a', 'b']) await asTenant(tenancy, id, `insert into notes (text) values ('${id}')`)
      expect(column(await d.sql('db', 'select text from notes'))).toEqual(['a'])
      expect(column(await onSecond('select text from notes', d.name('db')))).toEqual(['b'])
      await tenancy.tenants.remove('b', { drop: true })
      expect(column(await asTenant(tenancy, 'a', 'select text from notes'))).toEqual(['a'])
    },
  )

  it('row tenants whose users lead to one database are one target', async () => {
    const { d, tenant } = await pooled()
    const tenancy = await d.open([tenant('a', 'row', 'one'), tenant('b', 'row', 'same')])
    expect(statuses(await tenancy.migrate({ createDatabases: true }))).toEqual([['a,b', 'migrated']])
    expect([await outcome(tenancy, 'a'), await outcome(tenancy, 'b')]).toEqual(['served', 'served'])
  })

  it("a tenant can't be created in, or moved to, another's database", async () => {
    const { d, tenant } = await pooled()
    const { tenants } = await d.open([])
    await tenants.create(tenant('a', 'database', 'one'))
    await tenants.create(tenant('b', 'database', 'two'))
    await expect(tenants.create(tenant('c', 'database', 'same'), { adopt: true })).rejects.toThrow(/Tenant "a" uses/)
    await expect(tenants.update('b', tenant('b', 'database', 'same'))).rejects.toThrow(/Tenant "a" uses/)
  })

  it('a tenant waits for a rival on its own host that does not answer, unless that one is suspended', async () => {
    const { d, tenant } = await pooled()
    await (await d.open([tenant('a', 'database', 'one')])).migrate({ createDatabases: true })
    const tenancy = await d.open([tenant('a', 'database', 'one'), tenant('b', 'database', 'down')])
    expect(await outcome(tenancy, 'a')).toMatch(/tenant "b" may be one database.*suspend/)
    await tenancy.tenants.update('b', { status: 'suspended' })
    expect(await outcome(tenancy, 'a')).toBe('served')
  })
})

describe('two tenants that really share a database', () => {
  it.each([
    ['database', 'database', {}],
    ['database', 'schema', {}],
    ['schema', 'schema', { schemaName: 'tenant_a' }],
    ['row', 'row', { tenantValue: 'a' }],
  ])('are not served as %s and %s, whoever comes first, under a cap of one', async (first, other, keys) => {
    const { d, tenant } = await pooled()
    await (await d.open([tenant('a', first, 'one')])).migrate({ createDatabases: true })
    d.write([tenant('a', first, 'one'), tenant('b', other, 'same', keys)], { pool: { maxConnections: 1 } })
    for (const id of ['b', 'a']) expect(await outcome(await d.open(), id)).toMatch(/are one database/)
    const report = await (await d.open()).migrate()
    expect(report.targets[0]).toMatchObject({ status: 'failed', error: expect.stringMatching(/are one database/) })
  })

  it('are not served under another host name, or under two names that a pooler has for it', async () => {
    const { d, routes, through } = await pooled()
    await (await d.open([d.tenant('a')])).migrate({ createDatabases: true })
    const byHost = await d.open([d.tenant('a'), { id: 'b', connectionString: (await relay())(d.url('a')) }])
    for (const id of ['a', 'b']) expect(await outcome(byHost, id)).toMatch(/are one database/)
    Object.assign(routes.one, { database: d.name('a') })
    const byAlias = await d.open(['x', 'y'].map((id) => ({ id, connectionString: through(d.url(id), 'one') })))
    for (const id of ['x', 'y']) expect(await outcome(byAlias, id)).toMatch(/are one database/)
  })

  it('are not both served by one process when they have more namesakes than are asked', async () => {
    const { d, through, logins } = await pooled()
    await (await d.open([d.tenant('a')])).migrate({ createDatabases: true })
    const at = (id, suffix) => ({ id, connectionString: through(d.url('a'), suffix) })
    const crowd = Array.from({ length: 100 }, (_, i) => ({ ...at(`t${i}`, `down${i}`), status: 'suspended' }))
    const far = async (id) => ({ id, connectionString: (await relay())(d.url('a')) })
    const tenancy = await d.open([...crowd, await far('a'), await far('b')])
    expect(await outcome(tenancy, 'a')).toBe('served')
    expect(new Set(logins).size).toBeLessThanOrEqual(32)
    expect(await outcome(tenancy, 'b')).toMatch(/are one database/)
  })

  it("are not mistaken for a tenant whose namesake's server is down", async () => {
    const { d, through } = await pooled()
    await (await d.open([d.tenant('a')])).migrate({ createDatabases: true })
    const tenancy = await d.open([d.tenant('a'), { id: 'b', connectionString: through(d.url('a'), 'down') }])
    expect(await outcome(tenancy, 'a')).toBe('served')
  })
})

it("a tenant is not given the catalog's database under another host name", async () => {
  const d = await createDeployment()
  await query(`${d.owner.server}/postgres`, `create database ${d.name('catalog')}`)
  const tenancy = await d.open(undefined, {}, { config: { catalog: { connectionString: d.url('catalog') } } })
  const tenant = { id: 'a', connectionString: (await relay())(d.url('catalog')) }
  await expect(tenancy.tenants.create(tenant, { adopt: true })).rejects.toThrow(/is the catalog's/)

  const own = await tenancy.tenants.create(d.tenant('b'))
  await d.sql('catalog', `update tenantry.tenants set tenant = '${JSON.stringify({ ...tenant, id: own.id })}'`)
  await tenancy.reload()
  expect(await outcome(tenancy, 'b', 'select 1')).toMatch(/the catalog are one database/)
})

it('a tenantValue belongs to one row tenant of a database, and changing it is a move', async () => {
  const d = await createDeployment()
  await expect(d.open([d.tenant('a', 'row'), d.tenant('b', 'row', { tenantValue: 'a' })])).rejects.toThrow(/share data/)
  const tenancy = await d.open([d.tenant('a', 'row'), d.tenant('b', 'row')])
  await tenancy.migrate({ createDatabases: true })
  await asTenant(tenancy, 'a', "insert into notes (text) values ('mine')")
  await expect(tenancy.tenants.update('a', { tenantValue: 'b' })).rejects.toThrow(/share data/)
  await expect(tenancy.tenants.update('a', { tenantValue: 'Org_1' })).rejects.toThrow(/none of the tenant's rows/)
  await d.sql('rows', "update notes set tenant_id = 'Org_1'")
  await tenancy.tenants.update('a', { tenantValue: 'Org_1' })
  expect(column(await asTenant(tenancy, 'a', 'select text from notes'))).toEqual(['mine'])
})

it('a table made by hand is refused within a minute, and a lock holds up no check', async () => {
  const d = await createDeployment()
  const tenancy = await d.open([d.tenant('a', 'row')])
  await tenancy.migrate({ createDatabases: true })
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true })
  onTestFinished(() => void vi.useRealTimers())
  expect(await outcome(tenancy, 'a')).toBe('served')

  const lock = await hold(d.name('rows'), 'begin; lock table authors')
  await vi.advanceTimersByTimeAsync(60_000)
  expect(await outcome(tenancy, 'a')).toBe('served')
  await lock.release()

  await query(d.url('rows'), 'create table forgotten (n int)')
  await vi.advanceTimersByTimeAsync(60_000)
  expect(await outcome(tenancy, 'a')).toMatch(/forgotten/)
})

describe('on a server with no postgres database', () => {
  it('creates that run at once, from several tenancies, all succeed', async () => {
    const ids = ['a', 'b', 'c', 'd']
    const tenancies = []
    for (const _ of ids) tenancies.push(await (await createDeployment()).open([]))
    const create = (id, i) => tenancies[i].tenants.create({ id, connectionString: `${second.url}/${uniqueName()}` })
    expect((await Promise.all(ids.map(create))).map(({ id }) => id)).toEqual(ids)
  })

  it("a role that may not connect to template1 creates and drops through another tenant's database", async () => {
    const [role, home, fresh] = [uniqueName(), uniqueName(), uniqueName()]
    await onSecond(`create role ${role} login createdb password '${PASSWORD}'`)
    await onSecond(`create database ${home} owner ${role}`)
    await onSecond('revoke connect on database template1 from public')
    onTestFinished(async () => void (await onSecond('grant connect on database template1 to public')))
    const url = (name) => `${second.url.replace(/\/\/.*@/, `//${role}:${PASSWORD}@`)}/${name}`
    const tenancy = await (await createDeployment()).open([{ id: 'a', connectionString: url(home) }])
    await tenancy.tenants.create({ id: 'b', connectionString: url(fresh) })
    expect(await outcome(tenancy, 'b')).toBe('served')
    await tenancy.tenants.remove('b', { drop: true })
    expect(await onSecond(`select from pg_database where datname = '${fresh}'`)).toEqual([])
  })
})
