import { sql } from 'drizzle-orm'
import { expect, it } from 'vitest'
import { asTenant, column, query } from '../deployment.js'
import { createRowDeployment, isolate, SETTING } from '../row-deployment.js'
import { migrated } from './comparison.js'

const versionOf = async (d) => Number(column(await d.sql('rows', 'show server_version_num'))[0])

it('gives a fix for a key with ON DELETE SET NULL that this version of Postgres can run', async () => {
  const d = await createRowDeployment()
  const tenant = `tenant_id text not null default ${SETTING}`
  d.addMigration(
    '0000_keys',
    `create table projects (${tenant}, id serial primary key);
    create table tasks (${tenant}, project int references projects on delete set null);
    ${isolate('projects')} ${isolate('tasks')}`,
  )
  const tenancy = await d.open([d.row('a')])
  const [{ fix }] = (await migrated(tenancy)).warnings
  await query(d.url('rows'), fix)
  expect((await migrated(tenancy)).warnings).toEqual([])

  const [version] = column(await d.sql('rows', 'show server_version_num'))
  expect(fix).toMatch(Number(version) >= 150_000 ? /SET NULL \(project\)/ : /clear those references first.*NO ACTION/s)
})

const TENANT = `tenant_id text not null default ${SETTING}`
const fixOf = ({ warnings }, pattern) => warnings.find(({ problem }) => pattern.test(problem)).fix

it('warns of keys that clear the tenant or allow one row, and each fix works as a migration', async () => {
  const d = await createRowDeployment()
  d.addMigration(
    '0000_keys',
    `create table projects (${TENANT}, id serial primary key, slug text unique, unique (tenant_id, id));
    create table tasks (${TENANT}, project int, foreign key (tenant_id, project) references projects (tenant_id, id) on delete set null);
    create table settings (${TENANT}, id text primary key default 'singleton');
    create table users (${TENANT}, id text primary key);
    ${['projects', 'tasks', 'settings', 'users'].map((table) => isolate(table)).join('')}`,
  )
  const tenancy = await d.open([d.row('a'), d.row('b')])
  const report = await migrated(tenancy)
  expect(report.warnings.map(({ problem }) => problem)).toEqual([
    expect.stringMatching(/of public.tasks has ON DELETE SET NULL, which clears tenant_id too/),
    expect.stringMatching(/projects_slug_key .* lacks tenant_id/),
    expect.stringMatching(/settings_pkey .* lacks tenant_id/),
  ])
  d.addMigration('0001_fixes', report.warnings.map(({ fix }) => fix).join('\n'))
  expect((await migrated(tenancy)).warnings).toEqual([])

  const [, before, after] = /onConflictDoUpdate.* public.projects .* from (\(.*?\)) to (\(.*?\))/.exec(
    fixOf(report, /slug/),
  )
  const upsert = (target) => `insert into projects (slug) values ('x') on conflict ${target} do update set slug = 'y'`
  await expect(asTenant(tenancy, 'a', upsert(before))).rejects.toMatchObject({ cause: { code: '42P10' } })
  for (const id of ['a', 'b']) {
    await asTenant(tenancy, id, upsert(after))
    await asTenant(tenancy, id, 'insert into settings default values')
    await asTenant(tenancy, id, 'insert into tasks (project) select id from projects')
  }
  if ((await versionOf(d)) < 150_000) return
  await asTenant(tenancy, 'a', 'delete from projects')
  expect(await asTenant(tenancy, 'a', 'table tasks')).toEqual([{ tenant_id: 'a', project: null }])
})

it('keeps the period in its fix for a temporal foreign key', async ({ skip }) => {
  const d = await createRowDeployment()
  const tenancy = await d.open([d.row('a'), d.row('b')])
  await migrated(tenancy)
  if ((await versionOf(d)) < 180_000) skip()
  d.addMigration(
    '0000_keys',
    `create extension btree_gist;
    create table rooms (${TENANT}, room int, "valid at" int4range, primary key (room, "valid at" without overlaps));
    create table stays (${TENANT}, room int, during int4range, foreign key (room, period during) references rooms);
    ${isolate('rooms')} ${isolate('stays')}`,
  )
  const { warnings } = await migrated(tenancy)
  d.addMigration('0001_fixes', warnings.map(({ fix }) => fix).join('\n'))
  expect((await migrated(tenancy)).warnings).toEqual([])
  const stay = `insert into stays (room, during) values (1, '[2,4)')`
  const room = `insert into rooms (room, "valid at") values (1, '[1,9)')`
  await asTenant(tenancy, 'a', room)
  await asTenant(tenancy, 'a', stay)
  await expect(asTenant(tenancy, 'b', stay)).rejects.toMatchObject({ cause: { code: '23503' } })
  await asTenant(tenancy, 'b', room)
})

it("names a table that the folder seeds under row, and gives other isolations' tenants rows of their own", async () => {
  const d = await createRowDeployment()
  d.addMigration(
    '0000_seed',
    `create table labels (name text); create table plans (name text); create table copies (name text);
    insert into labels values ('bug'); insert into plans values ('free'); insert into copies select name from labels`,
  )
  const adopt = (table) => `alter table ${table} add ${TENANT}; ${isolate(table)}`
  d.addMigration('0001_adopt', `SET LOCAL tenantry.tenant_id = 'acme'; ${adopt('labels')} ${adopt('copies')}`)
  const row = (id) => d.row(id, { sharedTables: ['plans'] })
  const tenancy = await d.open([row('acme'), d.tenant('own'), d.tenant('near', 'schema')])
  const { warnings } = await migrated(tenancy)
  expect(warnings).toMatchObject([
    { tenants: ['acme'], problem: expect.stringMatching(/^0000_seed.sql:2: .*public.labels/) },
  ])
  expect(warnings[0].fix).toContain('"seed"')
  const seed = ({ cradle }) => cradle.db.execute(sql`insert into labels (name) values ('bug')`)
  await tenancy.tenants.create(row('globex'), { seed })
  for (const id of ['acme', 'own', 'near', 'globex']) {
    expect(await asTenant(tenancy, id, 'table labels')).toEqual([{ name: 'bug', tenant_id: id }])
  }

  d.addMigration('0002_private', "SET LOCAL tenantry.tenant_id = 'acme'; insert into labels (name) values ('private')")
  expect((await migrated(tenancy, { tenants: ['own'] })).warnings[0].problem).toContain('sets the tenant itself')
  expect(column(await d.sql('own', "select tenant_id from labels where name = 'private'"))).toEqual(['acme'])
})
