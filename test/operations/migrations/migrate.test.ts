import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { drizzle } from 'drizzle-orm/postgres-js'
import { migrate as drizzleMigrate } from 'drizzle-orm/postgres-js/migrator'
import postgres from 'postgres'
import { describe, expect, it } from 'vitest'
import {
  asTenant,
  column,
  createDeployment,
  createRole,
  hasDatabase,
  hold,
  NOTES_FILES,
  PASSWORD,
  query,
} from '../deployment.js'
import * as schema from '../fixtures/notes/second.js'

const ISOLATIONS = ['database', 'schema', 'row']
const CREATE = { createDatabases: true }
const errors = (report) => report.targets.flatMap(({ error }) => error ?? [])
const migrated = async (tenancy, options = CREATE) => {
  const report = await tenancy.migrate(options)
  expect(errors(report)).toEqual([])
  return report
}

describe('migrate', () => {
  it("brings all three isolations into being from drizzle-kit's files, whatever their status", async () => {
    const d = await createDeployment()
    const ids = ['own', 's-1', 's2', 'r1', 'r2']
    const tenancy = await d.open([
      d.tenant('own'),
      d.tenant('s-1', 'schema'),
      d.tenant('s2', 'schema'),
      d.tenant('r1', 'row'),
      d.tenant('r2', 'row'),
      d.tenant('asleep', 'schema', { status: 'suspended' }),
    ])
    const progress = []
    const report = await migrated(tenancy, { ...CREATE, onProgress: ({ done, total }) => progress.push([done, total]) })

    expect(report.ok).toBe(true)
    expect(report.targets.map(({ tenants }) => tenants)).toEqual([['own'], ['s-1'], ['s2'], ['r1', 'r2'], ['asleep']])
    for (const target of report.targets)
      expect(target).toMatchObject({ status: 'migrated', applied: NOTES_FILES, pending: [] })
    expect(progress).toEqual([1, 2, 3, 4, 5].map((done) => [done, 5]))
    const tickets = []
    for (const id of ids)
      tickets.push(
        ...column(await asTenant(tenancy, id, `insert into notes (tenant_id) values ('${id}') returning ticket`)),
      )
    expect(tickets).toEqual([100, 100, 100, 100, 101])
    for (const id of ids)
      expect(column(await asTenant(tenancy, id, 'select * from texts'))).toEqual(['"public".untouched'])
    expect(await d.sql('schemas', "select from pg_class where relnamespace = 'public'::regnamespace")).toEqual([])
    expect((await migrated(tenancy)).targets.map(({ status }) => status)).toEqual(Array(5).fill('current'))
  })

  it('makes no database unless told to, and carries on past the tenant that lacks one', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('typo'), d.tenant('good')])
    await migrated(tenancy, { ...CREATE, tenants: ['GOOD'] })
    d.addMigration('0002_more', 'create table more ()')

    const report = await tenancy.migrate({ concurrency: 1 })
    expect(report).toMatchObject({ ok: false, targets: [{ status: 'failed' }, { applied: ['0002_more'] }] })
    expect(errors(report)[0]).toMatch(/does not exist.*--create-databases/)
    expect(JSON.stringify(report)).not.toContain(PASSWORD)
    expect(await hasDatabase(d.name('typo'))).toBe(false)
  })

  it('changes nothing in a dry run', async () => {
    const d = await createDeployment()
    await migrated(await d.open([d.tenant('a', 'schema')]))
    const tenancy = await d.open([d.tenant('a', 'schema'), d.tenant('b', 'schema'), d.tenant('c')])
    const { targets } = await migrated(tenancy, { ...CREATE, dryRun: true })
    expect(targets).toMatchObject([
      { status: 'current' },
      { status: 'pending', pending: NOTES_FILES },
      { status: 'pending' },
    ])
    expect(await d.sql('schemas', "select from pg_namespace where nspname = 'tenant_b'")).toEqual([])
    expect(await hasDatabase(d.name('c'))).toBe(false)
  })

  it('refuses an unknown tenant, a misspelt option and a broken folder', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('a')])
    await expect(tenancy.migrate({ tenants: ['b'] })).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
    await expect(tenancy.migrate({ dryrun: true })).rejects.toThrow(/dryrun/)
    d.addMigration('0002_wide', Buffer.from('\uFEFFselect 1', 'utf16le'))
    await expect(tenancy.migrate()).rejects.toThrow(/0002_wide.sql" is not UTF-8/)
    writeFileSync(join(d.migrations, 'meta/_journal.json'), '<<<<<<< HEAD')
    await expect(tenancy.migrate()).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  })

  it('keeps the files before one that fails, none of that one, and names its line', async () => {
    const d = await createDeployment()
    d.addMigration('0002_bad', 'create table half ();\n\nselect 1 / 0;')
    d.addMigration('0003_after', 'select 1')
    const { targets } = await (await d.open([d.tenant('a')])).migrate(CREATE)
    expect(targets).toMatchObject([
      { applied: NOTES_FILES, pending: ['0002_bad', '0003_after'], error: '0002_bad.sql:3: division by zero' },
    ])
    expect(column(await d.sql('a', "select to_regclass('half')"))).toEqual([null])
  })

  it('refuses a ROLLBACK by name before any file is applied', async () => {
    const d = await createDeployment()
    d.addMigration('0002_undo', 'BEGIN; DELETE FROM notes;\nROLLBACK;')
    const report = await (await d.open([d.tenant('a')])).migrate(CREATE)
    expect(errors(report)[0]).toContain('0002_undo.sql:2: ROLLBACK')
    expect(await hasDatabase(d.name('a'))).toBe(false)
  })

  it.each(ISOLATIONS)('applies each file once when runs race, under %s', async (isolation) => {
    const d = await createDeployment(null)
    d.addMigration('0000_runs', 'create table runs (n int)')
    d.addMigration('0001_once', 'insert into runs values (1)')
    d.addMigration('0002_same_text', 'insert into runs values (1)')
    d.write([d.tenant('a', isolation, isolation === 'row' ? { sharedTables: ['runs'] } : {})])
    const tenancies = await Promise.all([d.open(), d.open(), d.open(), d.open()])
    const reports = await Promise.all(tenancies.map((tenancy) => migrated(tenancy)))
    expect(reports.flatMap(({ targets }) => targets[0].applied).sort()).toEqual([
      '0000_runs',
      '0001_once',
      '0002_same_text',
    ])
    const [database, table] = { database: ['a', 'runs'], schema: ['schemas', 'tenant_a.runs'], row: ['rows', 'runs'] }[
      isolation
    ]
    expect(await d.sql(database, `select from ${table}`)).toHaveLength(2)
  })

  it('reports a connection that is killed in a file, and finishes in the next run', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('a')])
    await migrated(tenancy)
    d.addMigration('0002_slow', 'create table once (); select pg_advisory_xact_lock(7)')
    const lock = await hold(d.name('a'), 'select pg_advisory_lock(7)')
    const running = tenancy.migrate()
    await lock.waiting()
    await lock.killWaiting()
    expect((await running).ok).toBe(false)
    await lock.release()
    expect((await migrated(tenancy)).targets[0].applied).toEqual(['0002_slow'])
  })

  it('migrates targets at once, and within a cap of two', async () => {
    const d = await createDeployment(null)
    const tenants = ['a', 'b', 'c', 'd'].map((id) => d.tenant(id, 'schema'))
    const tenancy = await d.open(tenants, { pool: { maxConnections: 2 } })
    await migrated(tenancy)
    d.addMigration('0000_wait', 'select pg_advisory_xact_lock_shared(7)')
    const lock = await hold(d.name('schemas'), 'select pg_advisory_lock(7)')
    const running = migrated(tenancy, { concurrency: 10 })
    await lock.waiting(2)
    expect(tenancy.stats().servers).toMatchObject([{ open: 2, waiting: 0 }])
    await lock.release()
    await running
  })
})

describe('the ledger', () => {
  const withDrizzle = async (d) => {
    const client = postgres(d.url('rows'), { max: 1, onnotice: () => {} })
    await drizzleMigrate(drizzle({ client }), { migrationsFolder: d.migrations }).finally(() => client.end())
  }

  it("goes to drizzle's migrator and back", async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('a', 'row', { sharedTables: ['theirs', 'older'] })])
    await migrated(tenancy)
    d.addMigration('0002_theirs', 'create table theirs (); alter table notes no force row level security')
    d.addMigration('0003_older', 'create table older ()', 5)
    await withDrizzle(d)
    expect(column(await d.sql('rows', "select to_regclass('theirs') union all select to_regclass('older')"))).toEqual([
      'theirs',
      null,
    ])

    expect((await migrated(tenancy)).targets).toMatchObject([{ applied: ['0003_older'], edited: [] }])
    await withDrizzle(d)
    expect(await d.sql('rows', 'select from drizzle.__drizzle_migrations')).toHaveLength(4)
    expect(column(await d.sql('rows', "select relforcerowsecurity from pg_class where relname = 'notes'"))).toEqual([
      true,
    ])
  })

  it('names an edited file and does not run it again, but takes other line ends or a new time for no edit', async () => {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('a'), d.tenant('b', 'schema')])
    await migrated(tenancy)
    const text = readFileSync(join(d.migrations, '0000_first.sql'), 'utf8')
    d.addMigration('0000_first', `\uFEFF${text.replaceAll('\n', '\r\n')}`)
    d.editJournal((entries) => entries[0].when--)
    d.addMigration('0001_second', 'drop table notes cascade')
    for (const target of (await migrated(tenancy)).targets) {
      expect(target).toMatchObject({ status: 'current', applied: [], edited: ['0001_second'] })
    }
  })

  it('is read for 1,000 schema tenants in a handful of queries', async () => {
    const d = await createDeployment(null)
    const app = await createRole()
    d.addMigration('0000_first', 'select 1')
    const keys = { connectionString: d.url('schemas', app), adminConnectionString: d.url('schemas') }
    const tenants = Array.from({ length: 1000 }, (_, index) => d.tenant(`t${index}`, 'schema', keys))
    const tenancy = await d.open(tenants)
    await migrated(tenancy, { ...CREATE, tenants: ['t0'] })
    await d.sql(
      'schemas',
      `set role ${d.owner.name}; do $$ begin for i in 1..999 loop execute format(
        'create schema tenant_t%1$s; grant usage on schema tenant_t%1$s to ${app.name};
        create table tenant_t%1$s.__drizzle_migrations as select id, hash::varchar(64), created_at
        from tenant_t0.__drizzle_migrations', i); end loop; end $$`,
    )

    let queries = 0
    const count = () => queries++
    subscribe('tracing:postgres:query:start', count)
    const { targets } = await migrated(tenancy).finally(() => unsubscribe('tracing:postgres:query:start', count))
    expect(targets.filter(({ status }) => status === 'current')).toHaveLength(1000)
    expect(queries).toBeGreaterThan(0)
    expect(queries).toBeLessThanOrEqual(8)
  })
})

describe('under row isolation', () => {
  async function withRows() {
    const d = await createDeployment()
    const tenancy = await d.open([d.tenant('a', 'row'), d.tenant('b', 'row')])
    await migrated(tenancy)
    for (const id of ['a', 'b'])
      await asTenant(
        tenancy,
        id,
        `with x as (insert into authors (name) values ('${id}')) insert into notes (text) values ('${id}')`,
      )
    return { d, tenancy }
  }
  const UNFORCED = 'select relname from pg_class where relrowsecurity and not relforcerowsecurity'

  it("lets the owner's backfill reach every tenant's rows, and forces row security again", async () => {
    const { d, tenancy } = await withRows()
    d.addMigration('0002_fill', 'update "notes" set size = length(text); alter table notes rename to memos')
    await migrated(tenancy)
    expect(column(await d.sql('rows', 'select size from memos'))).toEqual([1, 1])
    expect(await d.sql('rows', UNFORCED)).toEqual([])
  })

  it('lets a backfill reach a table that the file does not name', async () => {
    const { d, tenancy } = await withRows()
    d.addMigration(
      '0002_function',
      "create function fill() returns void language sql as $$ update authors set name = 'x' $$",
    )
    d.addMigration('0003_fill', 'select fill()')
    await migrated(tenancy)
    expect(column(await d.sql('rows', 'select name from authors'))).toEqual(['x', 'x'])
    expect(await d.sql('rows', UNFORCED)).toEqual([])
  })

  it('fails a backfill aloud where the role does not own the table', async () => {
    const { d, tenancy } = await withRows()
    await d.sql('rows', `alter table notes owner to current_user; grant all on notes to ${d.owner.name}`)
    d.addMigration('0002_fill', 'update notes set size = 1')
    expect(errors(await tenancy.migrate())[0]).toMatch(/0002_fill.sql:1: .*row-level security/)
  })

  it("checks a new foreign key against every tenant's rows", async () => {
    const { d, tenancy } = await withRows()
    d.addMigration('0002_key', 'alter table notes add foreign key (ticket) references authors (id)')
    expect(errors(await tenancy.migrate())[0]).toContain('violates foreign key')
  })
})

describe('with an admin role', () => {
  it.each(ISOLATIONS)(
    'the application can use what was made under %s, but not truncate it or reach the ledger',
    async (isolation) => {
      const d = await createDeployment()
      const keys = { connectionString: d.url('db', await createRole()), adminConnectionString: d.url('db') }
      const tenancy = await d.open([d.tenant('a', isolation, keys)], {}, { schema })
      await migrated(tenancy)
      await asTenant(tenancy, 'a', "insert into notes (text) values ('hello')")
      expect(column(await asTenant(tenancy, 'a', 'select * from texts'))).toEqual(['hello'])
      const [tables, ledger] = isolation === 'schema' ? ['tenant_a', 'tenant_a'] : ['public', 'drizzle']
      for (const text of [`truncate ${tables}.notes`, `select from ${ledger}.__drizzle_migrations`]) {
        await expect(query(keys.connectionString, text)).rejects.toMatchObject({ code: '42501' })
      }
      expect((await migrated(tenancy)).targets[0].status).toBe('current')
    },
  )

  it("a migration's REVOKE stands, and a new role gets what the old one had", async () => {
    const d = await createDeployment()
    const [first, second] = [await createRole(), await createRole()]
    const as = (role) => [
      d.tenant('a', 'database', { connectionString: d.url('a', role), adminConnectionString: d.url('a') }),
    ]
    d.addMigration('0002_revoke', `revoke all on authors from ${first.name}`)
    d.addMigration('0003_later', 'select 1')
    for (const role of [first, second]) {
      const tenancy = await d.open(as(role))
      await migrated(tenancy)
      expect(await asTenant(tenancy, 'a', 'select from notes')).toEqual([])
      await expect(asTenant(tenancy, 'a', 'select from authors')).rejects.toMatchObject({ cause: { code: '42501' } })
    }
  })
})

describe('what tenants share', () => {
  const sharing = (d, id, sharedSchemas, keys = {}) => d.tenant(id, 'schema', { sharedSchemas, ...keys })

  it('is made once for each database: a pgSchema(), its rows, and a role', async () => {
    const d = await createDeployment('shared')
    d.addMigration(
      '0001_seed',
      "insert into reference.countries values ('no'); insert into offices (country) values ('no')",
    )
    const keys = { connectionString: d.url('schemas', await createRole()), adminConnectionString: d.url('schemas') }
    const tenancy = await d.open([
      ...['a', 'b', 'c'].map((id) => sharing(d, id, ['reference'], keys)),
      d.tenant('x'),
      d.tenant('y'),
    ])
    await migrated(tenancy)
    await tenancy.tenants.create(sharing(d, 'late', ['reference'], keys))
    for (const id of ['a', 'b', 'c', 'late', 'x', 'y']) {
      expect(column(await asTenant(tenancy, id, 'select code from offices, reference.countries'))).toEqual(['no'])
    }
  })

  it('is refused unless it is in sharedSchemas, or if a file drops what tenants refer to', async () => {
    const d = await createDeployment('shared')
    d.addMigration('0001_drop', 'DROP TABLE "reference"."countries" CASCADE;')
    const report = await (await d.open([sharing(d, 'a', []), sharing(d, 'b', ['reference'])])).migrate(CREATE)
    expect(errors(report)).toEqual([
      expect.stringMatching(/0000_first.sql:1: Schema "reference" .* "sharedSchemas"/),
      expect.stringContaining('0001_drop.sql:1: It drops or renames the shared "reference.countries"'),
    ])
  })

  it("can't be built on the tables of the tenant that came first", async () => {
    const d = await createDeployment('shared')
    d.addMigration('0001_view', 'CREATE VIEW "reference"."all" AS (select "id" from "offices");')
    const report = await (await d.open([sharing(d, 'a', ['reference'])])).migrate(CREATE)
    expect(errors(report)).toEqual([expect.stringMatching(/^0001_view.sql:1: .*"reference.all".*"offices"/)])
  })

  it("includes an extension, which never lands in a tenant's schema", async () => {
    const d = await createDeployment(null)
    d.addMigration('0000_citext', 'CREATE EXTENSION citext; create table people (mail citext)')
    const tenancy = await d.open([sharing(d, 'a', ['public']), sharing(d, 'b', ['public']), sharing(d, 'c', [])])
    const report = await tenancy.migrate(CREATE)
    expect(errors(report)).toEqual([expect.stringContaining('Add "public" to "sharedSchemas"')])
    expect(
      column(
        await d.sql('schemas', "select extnamespace::regnamespace::text from pg_extension where extname = 'citext'"),
      ),
    ).toEqual(['public'])
    expect(await asTenant(tenancy, 'b', "select from people where mail = 'A'")).toEqual([])
  })
})
