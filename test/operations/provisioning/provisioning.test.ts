import { readFileSync } from 'node:fs'
import postgres from 'postgres'
import { describe, expect, it, onTestFinished } from 'vitest'
import { sharedServer, startServer } from '../../support/postgres.js'
import {
  asSuperuser,
  asTenant,
  column,
  createDeployment,
  createRole,
  hasDatabase,
  hold,
  PASSWORD,
  query,
  relay,
} from '../deployment.js'

const ISOLATIONS = ['database', 'schema', 'row']
const refusal = (pattern) => ({ code: 'PROVISIONING_FAILED', message: expect.stringMatching(pattern) })
const texts = async (tenancy, id) => column(await asTenant(tenancy, id, 'select text from notes'))
const write = (tenancy, id) =>
  asTenant(
    tenancy,
    id,
    `with author as (insert into authors (tenant_id, name) values ('${id}', '${id}') returning id)
    insert into notes (tenant_id, author, text) select '${id}', id, '${id}' from author`,
  )

/** Tenants a and b, each with a note. */
async function twoTenants(isolation, keysOf = (_d) => ({})) {
  const d = await createDeployment()
  const keys = await keysOf(d)
  const tenancy = await d.open(
    ['a', 'b'].map((id) => d.tenant(id, isolation, keys)),
    {},
    { drainTimeoutMs: 25_000 },
  )
  expect((await tenancy.migrate({ createDatabases: true })).ok).toBe(true)
  for (const id of ['a', 'b']) await write(tenancy, id)
  return { d, tenancy, tenants: tenancy.tenants }
}

describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
  it("a removed tenant's data is kept, and goes to a new tenant of that id only with adopt", async () => {
    const d = await createDeployment()
    const tenancy = await d.open([])
    const { tenants } = tenancy
    await tenants.create(d.tenant('a', isolation))
    await write(tenancy, 'a')
    expect(await tenants.remove('A')).toMatchObject({ id: 'a', isolation })
    await expect(tenants.create(d.tenant('a', isolation))).rejects.toMatchObject(refusal(/already holds.*adopt/))
    expect(await tenants.get('a')).toBeUndefined()
    await tenants.create(d.tenant('a', isolation), { adopt: true })
    expect(await texts(tenancy, 'a')).toEqual(['a'])
  })

  it("drop erases the tenant's data and no other's", async () => {
    const { d, tenancy, tenants } = await twoTenants(isolation)
    await tenants.remove('a', { drop: true })
    await tenants.create(d.tenant('a', isolation))
    expect([await texts(tenancy, 'a'), await texts(tenancy, 'b')]).toEqual([[], ['b']])
  })

  it('a create that failed half-way never serves, and can be run again', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([])
    d.addMigration('0002_last', 'select 1 / 0')
    await expect(tenancy.tenants.create(d.tenant('a', isolation))).rejects.toMatchObject(refusal(/0002_last.sql:1/))
    await expect(texts(tenancy, 'a')).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    d.addMigration('0002_last', 'select 1')
    await tenancy.tenants.create(d.tenant('a', isolation))
    expect(await texts(tenancy, 'a')).toEqual([])
  })
})

describe('create', () => {
  it('gives views with no connection string', async () => {
    const d = await createDeployment()
    const { tenants } = await d.open([])
    const created = await tenants.create(d.tenant('a', 'schema', { name: 'A', settings: { plan: 'pro' } }))
    const view = { id: 'a', name: 'A', hosts: [], settings: { plan: 'pro' }, status: 'active', isolation: 'schema' }
    expect([created, await tenants.get('A'), ...(await tenants.list())].map((each) => ({ ...each }))).toEqual([
      view,
      view,
      view,
    ])
    expect(await tenants.get('no such id')).toBeUndefined()
    await expect(tenants.create(d.tenant('a', 'schema'))).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
    await expect(tenants.update('b', {})).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    await expect(tenants.remove('a', { drop: 'false' })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  })

  it('does not let the tenant serve while it is being migrated', async () => {
    const { d, tenancy, tenants } = await twoTenants('schema')
    d.addMigration('0002_slow', 'select pg_advisory_xact_lock(7)')
    const lock = await hold(d.name('schemas'), 'select pg_advisory_lock(7)')
    const creating = tenants.create(d.tenant('c', 'schema'))
    await lock.waiting()
    await expect(texts(tenancy, 'c')).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    await lock.release()
    await creating
    expect(await texts(tenancy, 'c')).toEqual([])
  })

  it('still needs adopt after an adoption that failed', async () => {
    const { d, tenants } = await twoTenants('schema')
    await tenants.remove('a')
    d.addMigration('0002_last', 'select 1 / 0')
    await expect(tenants.create(d.tenant('a', 'schema'), { adopt: true })).rejects.toThrow(/division/)
    await expect(tenants.create(d.tenant('a', 'schema'))).rejects.toThrow(/already holds/)
  })

  it('needs adopt although the first create was cut off before it cleared its mark', async () => {
    const { d, tenants } = await twoTenants('schema')
    await d.sql('schemas', "comment on table tenant_a.__drizzle_migrations is 'tenantry: creating a'")
    await tenants.remove('a')
    await expect(tenants.create(d.tenant('a', 'schema'))).rejects.toThrow(/already holds/)
  })

  it('sees the rows that a removed tenant of that id is still writing', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('a', 'row')], {}, { drainTimeoutMs: 25_000 })
    await tenancy.migrate({ createDatabases: true })
    const lock = await hold(d.name('rows'), 'select pg_advisory_lock(7)')
    const job = asTenant(tenancy, 'a', "insert into notes (text) select 'late' from pg_advisory_xact_lock(7)")
    await lock.waiting()
    await tenancy.tenants.remove('a')
    const creating = tenancy.tenants.create(d.tenant('a', 'row')).catch((error) => error)
    // Two whole creates give the first one the time to end, if it did not wait.
    for (const id of ['b', 'c']) await tenancy.tenants.create(d.tenant(id, 'row'))
    await lock.release()
    await job
    expect(await creating).toMatchObject(refusal(/already holds rows/))
  })

  it('sees kept rows that a further policy hides', async () => {
    const { d, tenants } = await twoTenants('row')
    await d.sql(
      'rows',
      ['notes', 'authors'].map((table) => `create policy hide on ${table} as restrictive using (false)`).join(';'),
    )
    await tenants.remove('a')
    await expect(tenants.create(d.tenant('a', 'row'))).rejects.toThrow(/already holds rows/)
  })

  it("refuses to adopt a live tenant's database under another host name", async () => {
    const { d, tenants } = await twoTenants('database')
    const connectionString = (await relay())(d.url('a'))
    await expect(tenants.create({ id: 'c', connectionString }, { adopt: true })).rejects.toMatchObject(
      refusal(/Tenant "a" uses/),
    )
  })

  it('refuses a row tenant whose role bypasses row security', async () => {
    const d = await createDeployment()
    const { tenants } = await d.open([])
    const tenant = d.tenant('a', 'row', { connectionString: `${sharedServer().url}/${d.name('rows')}` })
    await expect(tenants.create(tenant)).rejects.toMatchObject(refusal(/would not be isolated/))
  })

  it('says why it could not connect, without the password', async () => {
    const d = await createDeployment()
    const { tenants } = await d.open([])
    const error = await tenants
      .create({ id: 'a', connectionString: d.url('a').replace(PASSWORD, 'wr0ng') })
      .catch((e) => e)
    expect(error).toMatchObject(refusal(/password authentication failed/))
    expect(error.message).not.toContain('wr0ng')
  })
})

describe('update', () => {
  it('moves a tenant only to a place that is there and migrated', async () => {
    const { d, tenancy, tenants } = await twoTenants('schema')
    await expect(tenants.update('a', { connectionString: d.url('typo') })).rejects.toMatchObject(
      refusal(/does not exist/),
    )
    await expect(tenants.update('a', { schemaName: 'moved' })).rejects.toMatchObject(
      refusal(/lacks the migration 0000/),
    )
    expect(await texts(tenancy, 'a')).toEqual(['a'])
    await d.sql('schemas', 'alter schema tenant_a rename to moved')
    await tenants.update('a', { schemaName: 'moved' })
    expect(await texts(tenancy, 'a')).toEqual(['a'])
  })

  it('moves a row tenant only to a database that has its rows', async () => {
    const { d, tenancy, tenants } = await twoTenants('row')
    const there = { connectionString: d.url('other') }
    await tenants.create(d.tenant('c', 'row', there))
    await expect(tenants.update('a', there)).rejects.toMatchObject(refusal(/none of the tenant's rows/))
    await d.sql('other', "insert into notes (tenant_id, text) values ('a', 'copied')")
    await tenants.update('a', there)
    expect(await texts(tenancy, 'a')).toEqual(['copied'])
  })

  it('needs no database for a change that moves nothing', async () => {
    const d = await createDeployment()
    const { tenants } = await d.open([d.tenant('a')])
    const connectionString = d.url('a').replace(PASSWORD, 'rotated')
    expect(await tenants.update('a', { status: 'suspended', connectionString })).toMatchObject({ status: 'suspended' })
    expect(readFileSync(d.config, 'utf8')).toContain('rotated')
  })
})

describe('drop', () => {
  it("spares other tenants' rows as an admin that bypasses row security", async () => {
    const { d, tenants } = await twoTenants('row', async (d) => ({
      connectionString: d.url('rows', await createRole()),
      adminConnectionString: `${sharedServer().url}/${d.name('rows')}`,
    }))
    await tenants.remove('a', { drop: true })
    expect(column(await d.sql('rows', 'select tenant_id from notes union all select tenant_id from authors'))).toEqual([
      'b',
      'b',
    ])
  })

  it.each(['cascade', 'set null'])(
    "stops at a key that would %s another tenant's row, and can be finished",
    async (action) => {
      const { d, tenancy, tenants } = await twoTenants('row')
      await d.sql(
        'rows',
        `alter table notes add reply int references notes on delete ${action};
      update notes set reply = (select id from notes where tenant_id = 'a') where tenant_id = 'b'`,
      )
      await expect(tenants.remove('a', { drop: true })).rejects.toMatchObject(
        refusal(/is suspended.*rows of notes that are not its own/),
      )
      expect(await d.sql('rows', 'select from notes')).toHaveLength(2)
      expect(await tenants.get('a')).toMatchObject({ status: 'suspended' })

      await asTenant(tenancy, 'b', 'update notes set reply = null')
      await tenants.remove('a', { drop: true })
      expect(column(await d.sql('rows', 'select text from notes'))).toEqual(['b'])
    },
  )

  it("follows cascades among the tenant's own rows, in partitions too", async () => {
    const { d, tenants } = await twoTenants('row')
    await d.sql(
      'rows',
      `set role ${d.owner.name};
      create table likes (tenant_id text, note int references notes on delete cascade) partition by hash (note);
      create table likes_all partition of likes for values with (modulus 1, remainder 0);
      create policy own on likes using (tenant_id = current_setting('tenantry.tenant_id'));
      reset role; insert into likes select tenant_id, id from notes`,
    )
    await tenants.remove('a', { drop: true })
    expect(column(await d.sql('rows', 'select tenant_id from likes'))).toEqual(['b'])
  })

  it.each([
    ['a view', 'create view tenant_b.peek as select * from tenant_a.notes'],
    ['a column', 'alter table tenant_b.notes add other tenant_a.mood'],
    ['a foreign key', 'alter table tenant_b.notes add other int references tenant_a.notes'],
    [
      'a partition',
      'create table tenant_a.p (n int) partition by list (n); create table tenant_b.p1 partition of tenant_a.p default',
    ],
    ['an extension', 'create extension citext schema tenant_a'],
  ])('refuses a schema that %s elsewhere depends on', async (_, text) => {
    const { d, tenancy, tenants } = await twoTenants('schema')
    await d.sql('schemas', text)
    await expect(tenants.remove('a', { drop: true })).rejects.toMatchObject(
      refusal(/not the tenant's: .*(tenant_b|citext)/),
    )
    expect(await texts(tenancy, 'a')).toEqual(['a'])
  })

  it('leaves a shared schema that the tenant refers to', async () => {
    const d = await createDeployment('shared')
    const { tenants } = await d.open([])
    await tenants.create(d.tenant('a', 'schema', { sharedSchemas: ['reference'] }))
    await tenants.remove('a', { drop: true })
    const schemas = await d.sql(
      'schemas',
      "select nspname from pg_namespace where nspname in ('reference', 'tenant_a')",
    )
    expect(column(schemas)).toEqual(['reference'])
  })

  it.each([
    ['database', (d, through) => ({ connectionString: through(d.url('a')) })],
    ['database', (d, through) => ({ connectionString: d.url('c'), databases: { reports: through(d.url('a')) } })],
    ['schema', (d, through) => ({ connectionString: through(d.url('schemas')), schemaName: 'tenant_a' })],
  ])('refuses a %s that another tenant reaches by another host name', async (isolation, keysOf) => {
    const d = await createDeployment()
    await (await d.open([d.tenant('a', isolation)])).migrate({ createDatabases: true })
    const tenancy = await d.open([d.tenant('a', isolation), d.tenant('c', isolation, keysOf(d, await relay()))])
    await expect(tenancy.tenants.remove('a', { drop: true })).rejects.toMatchObject(refusal(/Tenant "c" uses/))
    await tenancy.tenants.remove('c')
    expect(await texts(tenancy, 'a')).toEqual([])
  })

  it('tells a namesake on another server from the database itself', async () => {
    const server = await startServer()
    try {
      const { d, tenants } = await twoTenants('database')
      const namesake = `${server.url}/${d.name('a')}`
      await tenants.create({ id: 'c', connectionString: namesake })
      await tenants.remove('a', { drop: true })
      expect(await hasDatabase(d.name('a'))).toBe(false)
      expect(await query(namesake, 'select from notes')).toEqual([])

      await query(`${server.url}/postgres`, `create database ${d.name('b')}`)
      await tenants.update('b', { adminConnectionString: `${server.url}/${d.name('b')}` })
      await expect(tenants.remove('b', { drop: true })).rejects.toMatchObject(refusal(/leads to another server/))
    } finally {
      await server.destroy()
    }
  })

  it("ends another process's connections, although the admin role may not", async () => {
    const d = await createDeployment()
    const connectionString = d.url('a', await createRole())
    const { tenants } = await d.open([])
    await tenants.create({ id: 'a', connectionString, adminConnectionString: d.url('a') })
    const elsewhere = postgres(connectionString)
    onTestFinished(() => elsewhere.end())
    await elsewhere`select 1`
    await tenants.remove('a', { drop: true })
    expect(await hasDatabase(d.name('a'))).toBe(false)
  })

  it('is finished when the database is gone already', async () => {
    const { d, tenants } = await twoTenants('database')
    await asSuperuser('postgres', `drop database ${d.name('a')} with (force)`)
    await tenants.remove('a', { drop: true })
    expect(await tenants.get('a')).toBeUndefined()
  })

  it('waits for a job of the tenant, and erases what that job wrote', async () => {
    const { d, tenancy, tenants } = await twoTenants('row')
    const lock = await hold(d.name('rows'), 'select pg_advisory_lock(7)')
    const job = asTenant(tenancy, 'a', "insert into notes (text) select 'late' from pg_advisory_xact_lock(7)")
    await lock.waiting()
    const removing = tenants.remove('a', { drop: true })
    await expect.poll(async () => (await tenants.get('a'))?.status, { timeout: 10_000 }).toBe('suspended')
    // A whole create gives the drop the time to end, if it did not wait.
    await tenants.create(d.tenant('c', 'row'))
    await lock.release()
    await Promise.all([job, removing])
    expect(column(await d.sql('rows', 'select text from notes'))).toEqual(['b'])
  })
})
