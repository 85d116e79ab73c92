import { readFile, writeFile } from 'node:fs/promises'
import { inspect } from 'node:util'
import { afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { createDatabase, startServer } from '../support/postgres.js'
import { useTimings } from '../support/timings.js'
import { base, connect, eventually, open, provisioned, SERVER, startCreate, tenantsFile } from './fixtures.js'

let url
beforeAll(async () => {
  url = (await createDatabase('catalog')).url
})
afterEach(() => vi.unstubAllEnvs())

async function emptyCatalog() {
  const sql = connect(url)
  await sql`drop schema if exists tenantry cascade`
  const write = (id, tenant) => sql`
    insert into tenantry.tenants (id, tenant) values (${id}, ${JSON.stringify(tenant)}::text::json)
    on conflict (id) do update set tenant = excluded.tenant`
  return { sql, write, config: { ...base, catalog: { connectionString: url } } }
}

const ids = async (directory) => (await directory.list()).map(({ id }) => id)

describe('the format of the catalog', () => {
  it('is made once when several processes start together', async () => {
    const { sql, config } = await emptyCatalog()
    await Promise.all([1, 2, 3, 4].map(() => open({ config })))
    expect([...(await sql`select format from tenantry.catalog`)]).toEqual([{ format: 1 }])
  })

  it('is read and written at version 1', async () => {
    const { sql, config } = await emptyCatalog()
    await sql.unsafe(await readFile(new URL('catalog-v1.sql', import.meta.url), 'utf8')).simple()
    const { directory } = await open({ config })
    expect(await directory.list()).toMatchObject([
      { id: 'acme', name: '${Acme}', hosts: ['shop.test'], settings: { plan: 'pro' }, limits: { connections: 2 } },
      { id: 'globex', status: 'suspended', schemaName: 'tenant_globex', connectionString: 'postgres://app@db/shared' },
    ])
    await directory.create({ id: 'new' }, provisioned)
    await directory.update('globex', { status: null })
    await directory.remove('acme')
    expect(await ids((await open({ config })).directory)).toEqual(['globex', 'new'])
  })

  it('is refused by name when it is newer, at start and by a running process', async () => {
    const { sql, config } = await emptyCatalog()
    const { directory } = await open({ config })
    await directory.create({ id: 'a' }, provisioned)
    await sql`update tenantry.catalog set format = 2`
    const newer = { code: 'CONFIG_INVALID', message: expect.stringContaining('format version 2') }
    await expect(open({ config })).rejects.toMatchObject(newer)
    await expect(directory.remove('a')).rejects.toMatchObject(newer)
    expect(await ids(directory)).toEqual(['a'])
  })

  it('holds variables unexpanded, also while a tenant is provisioned', async () => {
    vi.stubEnv('HUSH', 'hush')
    const { sql, config } = await emptyCatalog()
    const { directory } = await open({ config })
    const creating = await startCreate(directory, { id: 'a', connectionString: 'postgres://a:${HUSH}@${HUSH}/a' })
    expect(JSON.stringify(await sql`select * from tenantry.reservations`)).toMatch(/^(?!.*hush).*digest/)
    await creating.finish()
    await directory.update('a', { name: 'A' })
    expect((await sql`select tenant from tenantry.tenants`)[0].tenant).toEqual({
      connectionString: 'postgres://a:${HUSH}@${HUSH}/a',
      name: 'A',
    })
  })
})

describe('a running process', () => {
  it('hears of a change with no poll', async () => {
    useTimings({ catalogPollMs: 3_600_000 })
    const { sql, write, config } = await emptyCatalog()
    const { directory } = await open({ config })
    await write('a', {})
    await eventually(() => expect(directory.byId('a')).toBeDefined())
    await sql`delete from tenantry.tenants`
    await eventually(() => expect(directory.byId('a')).toBeUndefined())
  })

  it('follows a trade of hosts, a new id and a truncation that were made by hand', async () => {
    const { sql, write, config } = await emptyCatalog()
    const { directory, logged } = await open({ config, watch: false })
    await write('a', { hosts: ['one.test'] })
    await write('b', { hosts: ['two.test'] })
    await directory.list()
    await write('a', { hosts: ['two.test'] })
    await write('b', { hosts: ['one.test'] })
    await directory.list()
    expect([directory.byHost('one.test').id, directory.byHost('two.test').id]).toEqual(['b', 'a'])
    await sql`update tenantry.tenants set id = 'c' where id = 'a'`
    expect(await ids(directory)).toEqual(['b', 'c'])
    await sql`truncate tenantry.tenants`
    expect([await ids(directory), logged.error]).toEqual([[], []])
  })

  it('follows a catalog that was restored from a backup', async () => {
    const { sql, write, config } = await emptyCatalog()
    const { directory } = await open({ config, watch: false })
    for (const id of ['a', 'b', 'c']) await write(id, {})
    await directory.list()
    await sql`drop schema tenantry cascade`
    await sql.unsafe(await readFile(new URL('catalog-v1.sql', import.meta.url), 'utf8')).simple()
    expect(await ids(directory)).toEqual(['acme', 'globex'])
  })

  it('reads everything again on a new connection, which may lead to a replica with another history', async () => {
    const { sql, write, config } = await emptyCatalog()
    const { directory } = await open({ config })
    await write('a', {})
    await directory.list()
    await sql`set session_replication_role = replica`
    await sql`update tenantry.tenants set tenant = '{"status":"suspended"}'`
    await sql`select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()`
    await eventually(() => expect(directory.byId('a').status).toBe('suspended'))
  })

  it('applies new defaults, unless stored tenants would share data under them', async () => {
    const { write, config } = await emptyCatalog()
    const { path } = await tenantsFile(config)
    const { directory, changes } = await open({ config: path, watch: false })
    await write('a', {})
    await write('b', {})
    await write('c', { connectionString: `${SERVER}/c` })
    await directory.reload()
    await writeFile(path, JSON.stringify({ ...config, defaults: { connectionString: `${SERVER}/one` } }))
    await expect(directory.reload()).rejects.toThrow(/tenants.b.connectionString .* share data/)
    expect(changes).toEqual([])
    await writeFile(path, JSON.stringify({ ...config, defaults: { connectionString: `${SERVER}/new_{id}` } }))
    await directory.reload()
    expect(changes.map(([, record]) => record.connectionString)).toEqual([`${SERVER}/new_a`, `${SERVER}/new_b`])
  })

  it('serves its last good state while the server is down, and catches up afterwards', async () => {
    const server = await startServer()
    onTestFinished(() => server.destroy())
    const config = { ...base, catalog: { connectionString: `${server.url}/postgres` } }
    const { directory, logged } = await open({ config })
    const a = await directory.create({ id: 'a' }, provisioned)
    await server.stop()
    await eventually(() => expect(logged.error[0]).toMatch(/last good state/))
    expect([directory.byId('a'), await directory.list()]).toEqual([a, [a]])
    for (const attempt of [() => directory.reload(), () => directory.remove('a'), () => open({ config })]) {
      const error = await attempt().catch((error) => error)
      expect(error.code).toBe('TENANT_UNAVAILABLE')
      expect(inspect([error, error.cause])).not.toContain(`:${new URL(server.url).password}@`)
    }
    await server.start()
    await connect(`${server.url}/postgres`)`update tenantry.tenants set tenant = '{"status":"suspended"}'`
    await eventually(() => expect(directory.byId('a').status).toBe('suspended'))
  }, 60_000)
})

describe('a bad row', () => {
  const unavailable = { code: 'TENANT_UNAVAILABLE', message: 'Tenant "bad" is unavailable.' }

  it.each([[{ hosts: ['bad.test'], connectionString: '${UNSET}' }], [{ id: 'good' }], [[]], [null]])(
    'makes its own tenant unavailable and no other, until it is mended: %j',
    async (tenant) => {
      const { write, config } = await emptyCatalog()
      await open({ config, watch: false })
      await write('bad', tenant)
      await write('good', {})
      const { directory, logged } = await open({ config, watch: false })
      await expect(directory.byId('bad')).rejects.toMatchObject(unavailable)
      if (tenant?.hosts) await expect(directory.byHost('bad.test')).rejects.toMatchObject(unavailable)
      await expect(directory.create({ id: 'bad' }, provisioned)).rejects.toThrow(/already exists/)
      await directory.update('good', { name: 'Good' })
      expect([await ids(directory), logged.error.length]).toEqual([['good'], 1])
      await directory.update('bad', { connectionString: null })
      expect(await ids(directory)).toEqual(['bad', 'good'])
    },
  )

  it('does not stop the sync by its depth', async () => {
    const { sql, write, config } = await emptyCatalog()
    const { directory } = await open({ config, watch: false })
    const deep = `{"settings":{"x":${'['.repeat(8000)}${']'.repeat(8000)}}}`
    await sql`insert into tenantry.tenants (id, tenant) values ('bad', ${deep}::text::json)`
    await directory.list()
    await write('good', {})
    await directory.reload()
    expect(await ids(directory)).toEqual(['good'])
  })

  it('does not block the hosts of other tenants', async () => {
    const { write, config } = await emptyCatalog()
    const { directory } = await open({ config, watch: false })
    await write('good', { hosts: ['good.test'] })
    await write('bad', { hosts: ['good.test', 'good.example.com', 'api.example.com'] })
    const [good] = await directory.list()
    const hosts = ['good.test', 'good.example.com', 'api.example.com']
    expect(await Promise.all(hosts.map((host) => directory.byHost(host)))).toEqual([good, undefined, undefined])
  })

  it("never gets another tenant's database, in a running process or in a new one", async () => {
    const { write, config } = await emptyCatalog()
    const { directory, changes } = await open({ config, watch: false })
    const lastGood = await directory.create({ id: 'bad' }, provisioned)
    await directory.create({ id: 'victim' }, provisioned)
    await write('bad', { connectionString: `${SERVER}/app_victim` })
    await write('victim', { name: 'Renamed by hand' })
    await directory.update('victim', { hosts: ['victim.test'] })
    expect(directory.byId('bad')).toBe(lastGood)
    expect(changes.map(([id]) => id)).toEqual(['victim', 'victim'])

    const fresh = (await open({ config, watch: false })).directory
    await expect(fresh.byId('bad')).rejects.toMatchObject(unavailable)
    expect(await ids(fresh)).toEqual(['victim'])
  })
})

it("refuses the catalog's database as a tenant's own", async () => {
  const { directory } = await open(await emptyCatalog())
  await expect(directory.create({ id: 'a', connectionString: url }, provisioned)).rejects.toThrow(/with the catalog/)
})

it('lets an index be built concurrently in its database while a tenant is provisioned', async () => {
  const { sql, config } = await emptyCatalog()
  const { directory } = await open({ config })
  await sql`create table tenantry.notes (id int)`
  const record = await directory.create({ id: 'a' }, () => sql`create index concurrently on tenantry.notes (id)`)
  expect(record.id).toBe('a')
})
