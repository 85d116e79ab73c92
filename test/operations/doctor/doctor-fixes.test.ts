import { describe, expect, it } from 'vitest'
import { command, json } from '../../cli/command.js'
import { asTenant, column, createRole, hold, query } from '../deployment.js'
import { createRowDeployment, isolate, SETTING } from '../row-deployment.js'

const CREATE = { createDatabases: true }
const TENANT = `tenant_id text not null default ${SETTING}`

async function findingsOf(d, ...checks) {
  const { findings } = await json(d, ['doctor'])
  return findings.filter(({ check }) => checks.includes(check))
}

describe('the fixes that doctor prints', () => {
  it.each(['the owner', 'a role of their own'])(
    'mend every table and view of tenants served as %s',
    async (servedAs) => {
      const d = await createRowDeployment(servedAs)
      const other = await createRole()
      const tenancy = await d.open([d.row('7')])
      await tenancy.migrate(CREATE)
      const odd = '"Odd ""one""; (a\nb) \\ --"'
      const tables = {
        pushed: `alter table pushed enable row level security; create policy tenant_isolation on pushed`,
        taken: `create policy tenant_isolation on taken to ${other.name} using (true)`,
        leaky: `${isolate('leaky')} create policy tenant_only on leaky using (true)`,
        unforced: isolate('unforced'),
        [odd]: '',
      }
      const types = ['integer', 'bigint', 'varchar(20)', 'numeric', 'char(5)', 'number']
      await query(
        d.url('rows'),
        `${Object.entries(tables)
          .map(
            ([name, ddl]) =>
              `create table ${name} as values ('7'), ('8'); alter table ${name} rename column1 to tenant_id; ${ddl};`,
          )
          .join('')}
      create domain number as int;
      ${types.map((type) => `create table "of ${type}" as select unnest(array['7', '8'])::${type} as tenant_id;`).join('')}
      create view peek as table pushed; create materialized view totals as select 1;
      create table bare (a int); create table narrow (a int);
      grant all on all tables in schema public to ${d.app.name}, public;
      revoke all on narrow from ${d.app.name}, public; grant select (a) on narrow to public;`,
      )

      // TRUNCATE is reported for isolated tables, and so for most of these only once they are mended.
      const problems = await findingsOf(d, 'isolation')
      expect(problems).toHaveLength(servedAs === 'the owner' ? 15 : 14)
      for (const { fix } of problems) await query(d.url('rows'), fix)
      const truncates = await findingsOf(d, 'truncate')
      expect(truncates).toHaveLength(1)
      await query(d.url('rows'), truncates[0].fix)

      expect(await findingsOf(d, 'isolation', 'truncate', 'connection')).toEqual([])
      for (const name of [...Object.keys(tables), ...types.map((type) => `"of ${type}"`), 'peek'])
        expect(column(await asTenant(tenancy, '7', `select tenant_id::text from ${name}`)), name).toEqual(['7'])
    },
  )

  it('mend roles and schemas, pasted from the terminal', async () => {
    const d = await createRowDeployment()
    const [bypassing, boss, group] = [await createRole('bypassrls'), await createRole('superuser'), await createRole()]
    const [member, plain] = [await createRole(`in role ${group.name}`), await createRole()]
    await (await d.open([d.row('a')])).migrate(CREATE)
    await d.sql('rows', `grant ${boss.name} to ${group.name}; create schema "Not mine"`)
    const as = (role, keys = {}) => ({ connectionString: d.url('rows', role), ...keys })
    d.write([
      d.tenant('a', 'row', as(bypassing)),
      d.tenant('b', 'row', as(member)),
      d.tenant('c', 'schema', as(plain, { schemaName: 'Not mine' })),
      d.tenant('e', 'schema', as(plain, { schemaName: 'Not "there"' })),
    ])
    const { stdout } = await command(d, ['doctor'])
    const fixes = [...stdout.matchAll(/^error isolation.*\n.*\n {2}Fix:((?:.+\n)+)/gm)].map(([, fix]) => fix)
    expect(fixes).toHaveLength(4)
    for (const fix of fixes) await d.sql('rows', fix)
    expect((await findingsOf(d, 'isolation')).filter(({ severity }) => severity === 'error')).toEqual([])
  })
})

describe('keys that cross tenants', () => {
  async function withKeys() {
    const d = await createRowDeployment()
    d.addMigration(
      '0000_keys',
      `create table plans (code text primary key);
      create table projects (${TENANT}, id serial primary key, slug text constraint slug_once unique,
        token uuid unique default gen_random_uuid(), plan text references plans, name text, unique (tenant_id, name));
      create table tasks (${TENANT}, id uuid primary key, mail text, during int4range,
        project int constraint of_project references projects on delete cascade,
        slug text constraint "by (slug)" references projects (slug) match full on delete set null deferrable,
        constraint no_overlap exclude using gist (during with &&));
      create unique index "one (mail)" on tasks (lower(mail)) include (tenant_id) where mail <> '';
      create table settings (${TENANT}, key text constraint by_key primary key) partition by hash (key);
      create table all_settings partition of settings for values with (modulus 1, remainder 0);
      create unique index by_key_again on settings (key);
      create table sessions (${TENANT}, id text primary key);
      ${['projects', 'tasks', 'settings', 'all_settings', 'sessions'].map((name) => isolate(name)).join('')}`,
    )
    const tenancy = await d.open(['a', 'b'].map((id) => d.row(id, { sharedTables: ['plans'] })))
    return { d, tenancy, report: await tenancy.migrate(CREATE) }
  }
  const CROSSING = [
    'Foreign key "by (slug)" of public.tasks',
    'Foreign key of_project of public.tasks',
    'Unique constraint slug_once of public.projects',
    'Primary key by_key of public.settings',
    'Unique index by_key_again of public.settings',
    'Unique index "one (mail)" of public.tasks',
    'Exclusion constraint no_overlap of public.tasks',
  ].sort()
  const named = (warnings) => warnings.map(({ problem }) => problem.split(' lacks ')[0]).sort()

  it('are warned of by migrate and by doctor, and generated ids are not', async () => {
    const { d, report } = await withKeys()
    expect(report.ok).toBe(true)
    expect(named(report.warnings)).toEqual(CROSSING)
    const findings = await findingsOf(d, 'keys')
    expect(named(findings)).toEqual(CROSSING)
    for (const finding of findings) expect(finding).toMatchObject({ severity: 'warning', tenants: ['a', 'b'] })
    const { code, stdout } = await command(d, ['migrate'])
    expect(code).toBe(0)
    expect(stdout).toContain('warning keys: a, b\n  Foreign key of_project')
  })

  it.each(['as printed', 'last first'])('keep tenants apart once their fixes are run, %s', async (order) => {
    const { d, tenancy, report } = await withKeys()
    const fixes = report.warnings.map(({ fix }) => fix)
    for (const fix of order === 'as printed' ? fixes : fixes.reverse()) await query(d.url('rows'), fix)
    expect(await tenancy.migrate()).toMatchObject({ ok: true, warnings: [] })

    for (const id of ['a', 'b']) {
      await asTenant(tenancy, id, "insert into projects (slug) values ('site')")
      await asTenant(tenancy, id, "insert into settings (key) values ('theme')")
      await asTenant(
        tenancy,
        id,
        "insert into tasks (id, mail, during, slug) values (gen_random_uuid(), 'x', '[1,5)', 'site')",
      )
    }
    await expect(asTenant(tenancy, 'b', 'update tasks set project = 1')).rejects.toMatchObject({
      cause: { code: '23503' },
    })
    await asTenant(tenancy, 'a', 'delete from projects')
    expect(await d.sql('rows', 'select tenant_id, slug from tasks order by 1')).toEqual([
      { tenant_id: 'a', slug: null },
      { tenant_id: 'b', slug: 'site' },
    ])
  })
})

describe('rows that spell the id in another case', () => {
  it.each([
    ['an index', 'create index on notes (org);'],
    ['no index', ''],
  ])('are named by adopt, doctor and drop, and served with tenantValue, with %s', async (_, index) => {
    const d = await createRowDeployment()
    d.addMigration(
      '0000_notes',
      `create table notes as select unnest(array['a', 'org_2NxQ', 'zed']) as org; ${index} ${isolate('notes', `org = ${SETTING}`)}`,
    )
    const keys = { tenantColumn: 'org' }
    const first = await d.open([d.row('a', keys)])
    await first.migrate(CREATE)
    const mismatch = /public\.notes hold "org_2NxQ".*"tenantValue": "org_2NxQ"/
    await expect(first.tenants.create(d.row('org_2NxQ', keys), { adopt: true })).rejects.toThrow(mismatch)

    const second = await d.open([d.row('a', keys), d.row('org_2NxQ', keys)])
    expect(await findingsOf(d, 'isolation')).toMatchObject([
      { severity: 'warning', tenants: ['org_2nxq'], fix: expect.stringContaining('"tenantValue": "org_2NxQ"') },
    ])
    await expect(second.tenants.remove('org_2NxQ', { drop: true })).rejects.toThrow(mismatch)
    await second.tenants.remove('org_2NxQ')

    const flags = ['--isolation', 'row', '--connection-string', d.url('rows'), '--tenant-column', 'org', '--adopt']
    expect(await json(d, ['create', 'org_2NxQ', ...flags, '--tenant-value', 'org_2NxQ'])).toMatchObject({
      code: 0,
    })
    expect(await findingsOf(d, 'isolation')).toEqual([])
    const third = await d.open()
    expect(column(await asTenant(third, 'org_2NxQ', 'table notes'))).toEqual(['org_2NxQ'])
    await third.tenants.remove('org_2NxQ', { drop: true })
    expect(column(await d.sql('rows', 'table notes order by 1'))).toEqual(['a', 'zed'])
    expect(await d.sql('rows', "select from pg_class where relname = 'notes' and relforcerowsecurity")).toHaveLength(1)
  })

  it('are not assumed absent while a long transaction keeps them from being looked for', async () => {
    const d = await createRowDeployment()
    d.addMigration('0000_notes', `create table notes as select 'Acme' as tenant_id; ${isolate('notes')}`)
    const tenancy = await d.open([d.row('acme')])
    await tenancy.migrate(CREATE)
    await hold(d.name('rows'), 'begin; table notes')
    await expect(tenancy.tenants.remove('acme', { drop: true })).rejects.toThrow(
      /could not be looked for in public\.notes/,
    )
    expect(await tenancy.tenants.get('acme')).toMatchObject({ status: 'active' })
  })
})
