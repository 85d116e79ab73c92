import { describe, expect, it } from 'vitest'
import { asTenant, column, createRole, hold, query } from '../deployment.js'
import { createRowDeployment, fixesIn, isolate, SETTING } from '../row-deployment.js'

const CREATE = { createDatabases: true }
const table = (name, more = '') => `create table ${name} (tenant_id text default ${SETTING}, secret text) ${more};`
const fill = (name) => `insert into ${name} values ('a', 'of a'), ('b', 'of b');`
const CLOSED = /is_closed|permission denied/

describe.each(['the owner', 'a role of their own'])('row tenants served as %s', (servedAs) => {
  /** A process that has served tenant a, and another that migrates. */
  async function running(more = '') {
    const d = await createRowDeployment(servedAs)
    d.addMigration('0000_notes', table('notes') + fill('notes') + isolate('notes') + more)
    const migrator = await d.open([d.row('a'), d.row('b')])
    expect((await migrator.migrate(CREATE)).targets).toMatchObject([{ status: 'migrated' }])
    const server = await d.open()
    const read = (name) =>
      asTenant(server, 'a', `select secret from ${name}`).then(column, (error) => (error.cause ?? error).message)
    expect(await read('notes')).toEqual(['of a'])
    return { d, migrator, server, read }
  }

  it('never read across a relation that a migration leaves open, and migrate names each until it is mended', async () => {
    const sound = ['dropped', 'disabled', 'widened']
    const { d, migrator, read } = await running(sound.map((name) => table(name) + fill(name) + isolate(name)).join(''))
    d.addMigration(
      '0001_mistakes',
      `${table('forgotten')} ${fill('forgotten')}
      ${table('granted')} ${fill('granted')} grant all on granted to public;
      drop policy tenant_isolation on dropped;
      alter table disabled disable row level security;
      create policy everyone on widened using (true);
      ${table('parted', 'partition by list (secret)')} create table part partition of parted default;
      ${fill('parted')} ${isolate('parted')}
      alter default privileges grant select on tables to public;
      ${table('defaulted')} ${fill('defaulted')}
      create view peek as table notes; comment on view peek is 'It''s mine';
      create table bare as select secret from notes;
      create materialized view totals as table notes;`,
    )
    const mendable = ['forgotten', 'granted', ...sound, 'part', 'defaulted', 'peek']
    const all = [...mendable, 'bare', 'totals']

    let error = ''
    for (const applied of [['0001_mistakes'], []]) {
      const report = await migrator.migrate()
      for (const name of all) expect(await read(name), name).toMatch(CLOSED)
      expect(report).toMatchObject({ ok: false, targets: [{ status: 'failed', applied }] })
      error = report.targets[0].error
      for (const name of all) expect(error).toContain(`public.${name} `)
    }
    expect(await read('parted')).toEqual(['of a'])
    expect(column(await asTenant(await d.open(), 'b', 'select secret from notes'))).toEqual(['of b'])

    await query(d.url('rows'), fixesIn(error))
    expect((await migrator.migrate()).targets).toMatchObject([{ status: 'current' }])
    for (const name of mendable) expect(await read(name), name).toEqual(['of a'])
    for (const name of ['bare', 'totals']) expect(await read(name)).toMatch(/permission denied/)
    expect(column(await d.sql('rows', "select obj_description('peek'::regclass)"))).toEqual(["It's mine"])
  })

  it('cannot read a table between its file and the later one that fills it and adds its policy', async () => {
    const { d, migrator, read } = await running()
    d.addMigration('0001_table', table('late') + fill('late'))
    d.addMigration('0002_fill', "select pg_advisory_xact_lock(7); update late set secret = secret || '!'")
    d.addMigration('0003_policy', isolate('late'))
    const lock = await hold(d.name('rows'), 'select pg_advisory_lock(7)')
    const migrating = migrator.migrate()
    await lock.waiting()
    // This waits for the second file's lock on the table, and so runs before the third file can have it.
    const reading = query(d.url('rows', d.app), "set tenantry.tenant_id = 'a'; table late").catch((e) => e.message)
    await Promise.race([reading, lock.waiting(2).catch(() => {})])
    await lock.release()

    expect(await reading).toMatch(CLOSED)
    expect((await migrating).ok).toBe(true)
    expect(await read('late')).toEqual(['of a!'])
    expect(column(await d.sql('rows', 'select secret from late order by 1'))).toEqual(['of a!', 'of b!'])
    expect(column(await d.sql('rows', "select polname from pg_policy where polrelid = 'late'::regclass"))).toEqual([
      'tenant_isolation',
    ])
  })

  it('use what is listed as shared, also if it is listed only after migrate has failed', async () => {
    const { d, migrator, read } = await running()
    d.addMigration(
      '0001_shared',
      "create table plans as select 'pro' as secret; create view offers as table plans; create materialized view prices as table plans",
    )
    expect((await migrator.migrate()).ok).toBe(false)
    const sharedTables = ['plans', 'public.offers', 'prices', 'early']
    const listed = await d.open([d.row('a', { sharedTables }), d.row('b', { sharedTables })])
    expect((await listed.migrate()).ok).toBe(true)
    d.addMigration('0002_early', "create table early as select 'pro' as secret")
    expect((await listed.migrate()).ok).toBe(true)
    for (const name of sharedTables) expect(column(await asTenant(listed, 'a', `table ${name}`))).toEqual(['pro'])
    expect(await read('notes')).toEqual(['of a'])
  })

  it('lose their rows in a closed table to a drop', async () => {
    const { d, migrator } = await running()
    d.addMigration('0001_table', table('late') + fill('late'))
    await migrator.migrate()
    await migrator.tenants.remove('a', { drop: true })
    expect(column(await d.sql('rows', 'select secret from late'))).toEqual(['of b'])
  })
})

describe('migrate under row isolation', () => {
  it('leaves a closed table to the roles that serve no tenant', async () => {
    const d = await createRowDeployment()
    const analyst = await createRole()
    d.addMigration('0000_table', `${table('late')} ${fill('late')} grant select on late to ${analyst.name}`)
    expect((await (await d.open([d.row('a')])).migrate(CREATE)).ok).toBe(false)
    expect(await query(d.url('rows', analyst), 'table late')).toHaveLength(2)
  })

  it('names a table that was open before it ran, and does not take it from an application that uses it', async () => {
    const d = await createRowDeployment()
    const tenancy = await d.open([d.row('a')])
    await tenancy.migrate(CREATE)
    await query(d.url('rows'), table('legacy') + fill('legacy'))
    d.addMigration('0000_nothing', 'select 1')
    expect((await tenancy.migrate()).targets[0].error).toContain('public.legacy')
    expect(await query(d.url('rows'), 'table legacy')).toHaveLength(2)
  })

  it("rolls back a file whose materialized view can't be closed", async () => {
    const d = await createRowDeployment('a role of their own')
    const tenancy = await d.open([d.row('a')])
    await tenancy.migrate(CREATE)
    await d.sql('rows', `grant pg_read_all_data to ${d.app.name}`)
    d.addMigration('0000_view', 'create materialized view totals as select 1')
    expect((await tenancy.migrate()).targets[0].error).toMatch(/rolled back.*public\.totals/s)
    expect(await d.sql('rows', 'select from pg_matviews')).toEqual([])
  })
})
