import { cpSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, it } from 'vitest'
import { uniqueName } from '../../support/postgres.js'
import { asTenant, column, createDeployment, createRole, query } from '../deployment.js'
import { compareWithDrizzle, createPlain, errors, migrated, migrateWithDrizzle, withFiles } from './comparison.js'

const TAGS = ['0000_products', '0001_double_prices']
const ORDERS = expect.stringMatching(/^\d{14}_orders$/)

/** Puts real output of drizzle-kit in the deployment's folder: `journal` is 0.31's, and `folders` is 1.0's. */
function use(d, layout) {
  rmSync(d.migrations, { recursive: true })
  cpSync(fileURLToPath(new URL(`./fixtures/kit-1/${layout}`, import.meta.url)), d.migrations, { recursive: true })
}

/** A database that drizzle's migrator has migrated. Its one price is 10, unless a file runs twice. */
async function existing(options = {}) {
  const d = await createDeployment(null)
  use(d, 'journal')
  const connectionString = await createPlain(d, 'db')
  await migrateWithDrizzle(connectionString, d.migrations, options)
  const tenant = (isolation, keys = {}) => d.tenant('a', isolation, { connectionString, ...keys })
  return { d, connectionString, tenant }
}
const prices = async (tenancy, id = 'a') => column(await asTenant(tenancy, id, 'select price from products'))

describe('a folder of drizzle-kit 1.0', () => {
  it("gives what drizzle 1.0's migrator gives, and that migrator then runs nothing again", async () => {
    const d = await createDeployment(null)
    use(d, 'folders')
    const { tenancy } = await compareWithDrizzle(d)
    await migrateWithDrizzle(d.url('own'), d.migrations)
    await migrateWithDrizzle(d.url('schemas'), d.migrations, { migrationsSchema: 'tenant_a' })
    expect([await prices(tenancy, 'own'), await prices(tenancy)]).toEqual([[10], [10]])
    const ledger = 'select id, hash, created_at, name, applied_at is null from drizzle.__drizzle_migrations order by id'
    expect(await d.sql('own', ledger)).toEqual(await d.sql('plain', ledger))
  }, 90_000)

  it('runs nothing again once it is converted, whichever migrator goes first', async () => {
    const { d, connectionString, tenant } = await existing()
    const tenancy = await d.open([tenant('database'), d.tenant('own'), d.tenant('s', 'schema')])
    await migrated(tenancy)
    use(d, 'folders')
    await migrateWithDrizzle(connectionString, d.migrations)

    const { targets } = await migrated(tenancy)
    expect(targets).toMatchObject([[], [ORDERS], [ORDERS]].map((applied) => ({ applied, edited: [] })))
    await migrateWithDrizzle(d.url('own'), d.migrations)
    for (const id of ['a', 'own', 's']) expect(await prices(tenancy, id)).toEqual([10])
  })

  it("names an older folder's files as 1.0 will, in a ledger that 1.0 has upgraded", async () => {
    const d = await createDeployment(null)
    const url = await createPlain(d, 'a')
    rmSync(join(d.migrations, 'meta'), { recursive: true })
    await migrateWithDrizzle(url, d.migrations)
    use(d, 'journal')
    const tenancy = await d.open([d.tenant('a')])
    await migrated(tenancy)
    use(d, 'folders')
    await migrateWithDrizzle(url, d.migrations)
    expect(await prices(tenancy)).toEqual([10])
  })

  it('is refused if a name in it has no time', async () => {
    const d = await createDeployment(null)
    use(d, 'folders')
    cpSync(join(d.migrations, readdirSync(d.migrations)[0]), join(d.migrations, 'copy'), { recursive: true })
    await expect((await d.open([d.tenant('a')])).migrate()).rejects.toThrow(/copy" does not start with a time/)
  })
})

describe('a ledger with another name or place', () => {
  it.each([
    ['database', { migrationsSchema: 'public' }, {}],
    ['database', { migrationsSchema: 'meta', migrationsTable: 'history' }, {}],
    ['row', { migrationsSchema: 'public' }, { sharedTables: ['products', 'more'] }],
    ['row', { migrationsSchema: 'public', migrationsTable: 'history' }, { sharedTables: ['products', 'more'] }],
    ['schema', { migrationsSchema: 'public', migrationsTable: 'history' }, { schemaName: 'public' }],
  ])('is used under %s for %o, so that no file runs twice', async (isolation, options, keys) => {
    const { d, tenant } = await existing(options)
    d.addMigration('0002_more', 'create table more ()')
    const tenancy = await d.open([tenant(isolation, keys)])
    expect((await migrated(tenancy, { dryRun: true })).targets[0].pending).toEqual(['0002_more'])

    const { targets, warnings } = await migrated(tenancy)
    expect(targets[0].applied).toEqual(['0002_more'])
    expect(warnings).toMatchObject([{ problem: expect.stringContaining(options.migrationsTable ?? '"public".') }])
    expect(await prices(tenancy)).toEqual([10])
    expect(await migrated(tenancy)).toMatchObject({ targets: [{ status: 'current' }], warnings: [] })
  })

  it('is kept from the role of row tenants, and so is not taken for a table that lacks a policy', async () => {
    const { d, connectionString, tenant } = await existing({ migrationsSchema: 'public', migrationsTable: 'history' })
    const app = await createRole()
    const urls = {
      connectionString: connectionString.replace(d.owner.name, app.name),
      adminConnectionString: connectionString,
    }
    const tenancy = await d.open([tenant('row', { ...urls, sharedTables: ['products'] })])
    await migrated(tenancy)
    expect(await prices(tenancy)).toEqual([10])
    await expect(query(urls.connectionString, 'select from history')).rejects.toThrow(/permission denied/)
    expect((await migrated(tenancy)).targets).toMatchObject([{ status: 'current' }])
  })

  it("is not taken from another application, or from a schema tenant's schema", async () => {
    const { d, connectionString, tenant } = await existing({ migrationsSchema: 'other' })
    await query(
      connectionString,
      "drop table products; drop type size; update other.__drizzle_migrations set hash = 'theirs'",
    )
    const tenancy = await d.open([
      d.tenant('s', 'schema', { connectionString }),
      tenant('row', { sharedTables: ['products'] }),
    ])
    const { targets } = await migrated(tenancy, { tenants: ['s'] })
    expect([targets[0].applied, (await migrated(tenancy)).targets[1].applied]).toEqual([TAGS, TAGS])
  })

  it("keeps a second tenant from running an adopted schema's shared statements again", async () => {
    const d = await withFiles(
      'create schema if not exists reference; create table if not exists reference.rates (n int); create table a ()',
      'insert into reference.rates values (1)',
    )
    const url = await createPlain(d, 'schemas')
    await migrateWithDrizzle(url, d.migrations, { migrationsSchema: 'public' })
    await query(url, 'alter schema public rename to tenant_a')
    await migrated(await d.open(['a', 'b'].map((id) => d.tenant(id, 'schema', { sharedSchemas: ['reference'] }))))
    expect(await query(url, 'select from reference.rates')).toHaveLength(1)
  })

  it('is named, with SQL that brings it, when a renamed schema has left it behind', async () => {
    const { d, connectionString, tenant } = await existing()
    await query(connectionString, 'alter schema public rename to tenant_a')
    const tenancy = await d.open([])
    const create = () => tenancy.tenants.create(tenant('schema'), { adopt: true })
    const { message } = await create().catch((error) => error)
    expect(message).toMatch(/"drizzle"."__drizzle_migrations" does.*--mark-applied/s)

    await query(connectionString, message.match(/^[A-Z]{6} .*;$/gm).join('\n'))
    await create()
    expect(await prices(tenancy)).toEqual([10])
  })
})

describe('markApplied', () => {
  it('is the way on for tables that have no ledger at all', async () => {
    const { d, connectionString, tenant } = await existing()
    await query(connectionString, 'drop schema drizzle cascade')
    const tenancy = await d.open([])
    const create = (options) => tenancy.tenants.create(tenant('database'), options)
    await expect(create({ adopt: true })).rejects.toThrow(/0001_double_prices.sql changes rows.*--mark-applied/)
    await expect(create({ markApplied: TAGS })).rejects.toThrow(/needs adopt/)
    await create({ adopt: true, markApplied: TAGS })
    expect(await prices(tenancy)).toEqual([10])
  })

  it('is the way on where drizzle skipped a file whose changes were then made by hand', async () => {
    const { d, connectionString, tenant } = await existing()
    d.addMigration('0002_skipped', 'create table skipped ()', 5)
    d.addMigration('0003_later', 'create table later ()', 6)
    await query(connectionString, 'create table skipped ()')
    const tenancy = await d.open([tenant('database')])
    expect(errors(await tenancy.migrate())[0]).toMatch(/already exists.*--mark-applied 0002_skipped/)
    await expect(tenancy.migrate({ markApplied: ['0002'] })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })

    const markApplied = ['0000_products', '0002_skipped']
    await migrated(tenancy, { markApplied, dryRun: true })
    expect((await migrated(tenancy, { markApplied })).targets).toMatchObject([
      { status: 'migrated', marked: ['0002_skipped'], applied: ['0003_later'], pending: [] },
    ])
    expect(await d.sql('db', 'select from drizzle.__drizzle_migrations')).toHaveLength(4)
  })

  it("keeps the next tenant from running the file's shared statements again", async () => {
    const d = await withFiles('create schema reference; create table reference.rates (); create table a ()')
    await query(await createPlain(d, 'schemas'), 'create schema reference; create table reference.rates ()')
    const tenancy = await d.open(['a', 'b'].map((id) => d.tenant(id, 'schema', { sharedSchemas: ['reference'] })))
    await migrated(tenancy, { tenants: ['a'], markApplied: ['0000_file'] })
    expect((await migrated(tenancy)).targets.map(({ applied }) => applied)).toEqual([[], ['0000_file']])
  })
})

describe('migrate warns', () => {
  it('of a .sql file that the journal lacks', async () => {
    const d = await withFiles('select 1')
    writeFileSync(join(d.migrations, '0001_lost.sql'), 'select 1 / 0')
    const { warnings } = await migrated(await d.open([d.tenant('a')]))
    expect(warnings).toMatchObject([{ check: 'migrations', problem: expect.stringContaining('"0001_lost.sql"') }])
  })

  it('of an extension in a schema that the tenants do not share', async () => {
    const d = await withFiles('create extension citext with schema public; create table a (mail public.citext)')
    const { warnings } = await migrated(await d.open([d.tenant('a', 'schema')]))
    expect(warnings).toMatchObject([{ fix: expect.stringContaining('"sharedSchemas"') }])
  })

  it('of a DROP ROLE, which it leaves out so that later tenants can still replay the folder', async () => {
    const role = uniqueName('reader')
    const d = await withFiles(
      `CREATE ROLE ${role}; CREATE TABLE a (); CREATE POLICY p ON a TO ${role} USING (true);`,
      `DROP POLICY p ON a;\nDROP ROLE "${role}";`,
    )
    const { warnings } = await migrated(await d.open([d.tenant('a'), d.tenant('b'), d.tenant('c', 'schema')]))
    expect(warnings).toMatchObject([{ problem: expect.stringContaining('0001_file.sql:2: DROP ROLE was left out') }])
    expect(warnings[0].tenants.sort()).toEqual(['a', 'b', 'c'])
  })
})
