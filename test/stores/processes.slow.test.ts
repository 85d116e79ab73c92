import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { startChild } from '../support/child.js'
import { lacksPgBouncer, startPgBouncer } from '../support/pgbouncer.js'
import { createDatabase, sharedServer } from '../support/postgres.js'
import { base, connect, eventually, SERVER, tenantsFile } from './fixtures.js'

const start = () => startChild(new URL('process.ts', import.meta.url), { execArgv: ['--expose-gc'] })
const noPooler = lacksPgBouncer('the catalog behind a pooler')

let one, two, database, pooler
beforeAll(async () => {
  ;[one, two] = [start(), start()]
  database = await createDatabase('catalog')
  if (!noPooler) pooler = await startPgBouncer(sharedServer().url)
})
afterAll(() => Promise.all([one.stop(), two.stop(), pooler?.stop()]))

async function catalogAt(connectionString) {
  await connect(database.url)`drop schema if exists tenantry cascade`
  return { ...base, catalog: { connectionString } }
}

const stores = {
  'one file': async () => (await tenantsFile({ ...base, tenants: [] })).path,
  'one catalog': () => catalogAt(database.url),
  ...(!noPooler && { 'one catalog behind PgBouncer': () => catalogAt(pooler.through(database.url)) }),
}

async function openIn(processes, kind) {
  const config = await stores[kind]()
  expect(await Promise.all(processes.map((child) => child.ask('open', config)))).toEqual(processes.map(() => undefined))
}

describe.each(Object.keys(stores))('two processes on %s', (kind) => {
  it('serve the tenant that the other created, and hear of its suspension', async () => {
    await openIn([one, two], kind)
    await one.ask('create', { id: 'acme' })
    expect(await two.ask('until', ['acme', 'active'])).toBe('active')
    await two.ask('update', ['acme', { status: 'suspended' }])
    expect(await one.ask('until', ['acme', 'suspended'])).toBe('suspended')
  })

  it('let one of two claims to an id, a host or a database win before it is provisioned', async () => {
    await openIn([one, two], kind)
    for (const [first, second] of [
      [{ id: 'a' }, { id: 'a', connectionString: `${SERVER}/other` }],
      [
        { id: 'b', hosts: ['shop.test'] },
        { id: 'c', hosts: ['SHOP.test'] },
      ],
      [{ id: 'd' }, { id: 'e', connectionString: `${SERVER}/app_d` }],
    ]) {
      const answers = await Promise.all([one.ask('begin', first), two.ask('begin', second)])
      expect(answers).toContain('provisioning')
      expect(answers).toContainEqual({ code: 'CONFIG_INVALID', message: expect.stringContaining('being created') })
      expect(await (answers[0] === 'provisioning' ? one : two).ask('finish')).toMatchObject({ status: 'active' })
    }
  })

  it('lose none of the writes that they make at once', async () => {
    await openIn([one, two], kind)
    await one.ask('create', { id: 'a' })
    const write = async (child, prefix) => {
      for (let i = 0; i < 5; i++) await child.ask('update', ['a', { settings: { [prefix + i]: i } }])
    }
    await Promise.all([write(one, 'one'), write(two, 'two')])
    expect(Object.keys((await one.ask('update', ['a', {}])).settings)).toHaveLength(10)
  })

  it('suspend a tenant during the provisioning of another, and take over the create of one that was killed', async () => {
    const doomed = start()
    onTestFinished(() => doomed.stop())
    await openIn([one, doomed], kind)
    await one.ask('create', { id: 'other' })
    expect(await doomed.ask('begin', { id: 'acme' })).toBe('provisioning')
    expect(await one.ask('update', ['other', { status: 'suspended' }])).toMatchObject({ status: 'suspended' })
    await doomed.stop()
    await eventually(async () => expect(await one.ask('create', { id: 'acme' })).toMatchObject({ id: 'acme' }))
  })
})

it('brings a suspension after the listening connection was killed', async () => {
  await openIn([one, two], 'one catalog')
  await one.ask('create', { id: 'acme' })
  await two.ask('until', ['acme', 'active'])
  const sql = connect(database.url)
  const killed = await sql`
    select pg_terminate_backend(pid) from pg_stat_activity
    where datname = current_database() and application_name = 'fastify-tenantry catalog'`
  expect(killed.length).toBeGreaterThanOrEqual(2)
  await sql`update tenantry.tenants set tenant = '{ "status": "suspended" }'`
  expect(await two.ask('until', ['acme', 'suspended'])).toBe('suspended')
})

it.skipIf(noPooler)('leaves no LISTEN on the connections of a pooler', async () => {
  await openIn([one], 'one catalog behind PgBouncer')
  await one.ask('create', { id: 'acme' })
  const channels = await Promise.all(
    [1, 2, 3, 4].map(() =>
      connect(pooler.through(database.url)).unsafe('select pg_listening_channels() from pg_sleep(0.1)'),
    ),
  )
  expect(channels.flat()).toEqual([])
})

it('is not kept alive by a watched file or a catalog', async () => {
  const child = start()
  onTestFinished(() => child.stop())
  await child.ask('open', (await tenantsFile(await stores['one catalog']())).path)
  expect(await child.ask('create', { id: 'acme' })).toMatchObject({ id: 'acme' })
  child.ask('leave').catch(() => {})
  expect(await child.exited).toBe(0)
})

it('keeps under 1 KB for an idle tenant, and nothing of the text of the file', async () => {
  const tenant = (i) =>
    JSON.stringify({
      id: `customer-number-${i}`,
      name: `Customer number ${i}`,
      hosts: [`portal.customer-${i}.test`],
      settings: { plan: 'professional-yearly' },
    })
  // So many that what is paid once, such as compiled code, hardly counts.
  const tenants = Array.from({ length: 25_000 }, (_, i) => `${tenant(i)} /* ${'x'.repeat(1024)} */`)
  const { path } = await tenantsFile(`${JSON.stringify(base).slice(0, -1)}, "tenants": [${tenants.join(',\n')}] }`)
  const fresh = start()
  onTestFinished(fresh.stop)
  await openIn([fresh], 'one file')
  expect(await fresh.ask('weigh', path)).toBeLessThan(1024)
})
