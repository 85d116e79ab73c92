import { pgTable, text } from 'drizzle-orm/pg-core'
import { describe, expect, it } from 'vitest'
import { command, json } from '../../cli/command.js'
import { asTenant, column, createDeployment, createRole, query } from '../../operations/deployment.js'
import { createRowDeployment, isolate, SETTING } from '../../operations/row-deployment.js'
import { failureOf, open, until } from '../fixtures.js'

const CREATE = { createDatabases: true }
const NOTES = `create table notes (tenant_id text not null default ${SETTING}, body text); ${isolate('notes')}`

const plpgsql = (name, body, more = '') =>
  `create function ${name}() returns void language plpgsql ${more} as $f$ ${body} $f$;`

async function warningsOf(d) {
  const { findings } = await json(d, ['doctor'])
  const found = findings.filter(({ check }) => check === 'isolation' || check === 'connection')
  expect(found.filter(({ severity }) => severity !== 'warning')).toEqual([])
  return found
}
const namesIn = (findings) => findings.map(({ problem }) => /^\w+ (?:\w+\.)?(\w+)/.exec(problem)[1]).sort()

/** Tenants a and b on one connection, after one migration. */
async function deploy(isolation, migration) {
  const d = isolation === 'row' ? await createRowDeployment('a role of their own') : await createDeployment(null)
  const tenants = ['a', 'b'].map((id) => (isolation === 'row' ? d.row(id) : d.tenant(id, isolation)))
  d.addMigration('0000_first', NOTES + migration)
  await (await d.open(tenants)).migrate(CREATE)
  return { d, ...(await open({ tenants, pool: { maxConnections: 1 } })) }
}

describe.each(['schema', 'row'])('a function that leaves session state, under %s isolation', (isolation) => {
  const MENDABLE = {
    sets: `begin update notes set body = body; -- set x\n\tif true then SET SESSION app.a = 'it''s\n$fix$'; end if; end`,
    configures: `declare x text := set_config('app.b',\n 'b', false); begin end`,
    executes: `begin execute format('set app.c = %L', 'c'); end`,
    locks: 'begin perform pg_advisory_lock(7), pg_catalog.pg_try_advisory_lock_shared(8); end',
  }
  const HARMLESS = `declare reset int; begin
    reset := 1; set local app.e = 'e'; set constraints all immediate; perform set_config('app.f', 'f', true);
    update notes set body = case when true then 'set app.g = 1' end; perform pg_advisory_xact_lock(1);
    create temp table kept_briefly () on commit drop; create temp table scratch (); drop table scratch; end`
  const STATE = `select concat(${[...'abcd'].map((name) => `current_setting('app.${name}', true)`)},
    (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()))`

  it('is named in the log and by doctor, whose printed fix keeps it from the next tenant', async () => {
    const { d, tenancy, logs } = await deploy(
      isolation,
      `${Object.entries(MENDABLE)
        .map(([name, body]) => plpgsql(name, body))
        .join('')} ${plpgsql('harmless', HARMLESS)}
      create function stamps() returns trigger language plpgsql as 'begin set app.d to ''d''; return new; end';
      create function unattached() returns trigger language plpgsql as 'begin set app.d to 1; return new; end';
      create trigger stamps before insert on notes for each row execute function stamps();`,
    )
    const expected = [...Object.keys(MENDABLE), 'stamps'].sort()
    for (const id of ['a', 'b', 'a']) await asTenant(tenancy, id, 'select')
    await until(() => expect(namesIn(logs.map(({ message }) => ({ problem: message })))).toEqual(expected))
    expect(namesIn(await warningsOf(d))).toEqual(expected)

    const { stdout } = await command(d, ['doctor'])
    await query(d.url(`${isolation}s`), stdout.match(/^ +(?:DO |-- ).*/gm).join('\n'))
    expect(await warningsOf(d)).toEqual([])
    for (const id of ['a', 'b']) {
      await asTenant(tenancy, id, `select ${Object.keys(MENDABLE).map((name) => `${name}()`)}`)
      await asTenant(tenancy, id, `insert into notes (body) values ('x')`)
      expect(column(await asTenant(tenancy, id, STATE))).toEqual(['0'])
    }
  })

  it('is named with advice where it has no transaction-local form', async () => {
    const bodies = {
      keeps: 'begin create temp table kept (); end',
      listens: 'begin listen news; end',
      seeds: 'begin perform setseed(0.5); end',
      joins: `begin execute 'set ' || 'app.a = ''1'''; end`,
    }
    const { d } = await deploy(
      isolation,
      Object.entries(bodies)
        .map(([name, body]) => plpgsql(name, body))
        .join(''),
    )
    const warnings = await warningsOf(d)
    expect(namesIn(warnings)).toEqual(Object.keys(bodies).sort())
    for (const { fix } of warnings) expect(fix).toMatch(/^(?:-- .*\n?)+$/)
  })
})

it('finds and mends a function with a body in standard SQL', async ({ skip }) => {
  const { d } = await deploy('row', '')
  skip(Number(column(await d.sql('rows', 'show server_version_num'))[0]) < 140_000, 'needs Postgres 14')
  await query(d.url('rows'), `create function standard() returns text return set_config('app.a', 'a', false)`)
  const warnings = await warningsOf(d)
  expect(namesIn(warnings)).toEqual(['standard'])
  await query(d.url('rows'), warnings[0].fix)
  expect(await warningsOf(d)).toEqual([])
})

describe("code that runs with its owner's rights, under row isolation", () => {
  const counter = (name, from, more = 'security definer') =>
    `create function ${name}() returns bigint language sql ${more} as $$ select count(*) from ${from} $$;`

  it.each(['the owner of the table', 'a superuser', 'a role with a policy of its own'])(
    'is named if it reads past the policies as %s, and reads one tenant after the fix',
    async (who) => {
      const { d, tenancy, logs } = await deploy('row', '')
      const staff = await createRole()
      await d.sql(
        'rows',
        `insert into notes values ('a'), ('b'); alter table notes no force row level security;
        create policy staff on notes to ${staff.name} using (true); grant all on notes to ${staff.name};
        ${counter('direct', 'public."notes"')} ${counter('helper', 'notes', '')}
        create function indirect() returns bigint language sql security definer as 'select helper()';
        ${counter('filtered', `notes where tenant_id = ${SETTING}`)} ${counter('elsewhere', 'pg_class as notes_2')}
        ${counter('revoked', 'notes')} revoke execute on function revoked from public;
        ${plpgsql('adds', `begin insert into notes (body) values ('x'); end`, 'security definer')}`,
      )
      const owner = { 'the owner of the table': d.owner.name, 'a superuser': 'current_user' }[who] ?? staff.name
      for (const name of ['direct', 'indirect', 'filtered', 'elsewhere', 'revoked', 'adds'])
        await d.sql('rows', `alter function ${name} owner to ${owner}`)

      const counts = async () => Object.values((await asTenant(tenancy, 'a', 'select direct(), indirect()'))[0])
      expect(await counts()).toEqual(['2', '2'])
      const twoWarnings = Array(2).fill(expect.stringContaining('in public.notes.'))
      await until(() => expect(logs.map(({ message }) => message)).toEqual(twoWarnings))
      const warnings = await warningsOf(d)
      expect(namesIn(warnings)).toEqual(['direct', 'indirect'])
      for (const { fix } of warnings) await d.sql('rows', fix)
      expect(await warningsOf(d)).toEqual([])
      expect(await counts()).toEqual(['1', '1'])
    },
  )

  it.each(['the owner of the table', 'a superuser'])('is named if it is a rule of %s', async (who) => {
    const { d, tenancy } = await deploy('row', '')
    await d.sql(
      'rows',
      `insert into notes values ('a', 'x'), ('b', 'x'); alter table notes no force row level security;
      create rule quiet as on insert to notes do also notify news;
      create rule soft as on delete to notes do instead update notes set body = 'gone' where body = old.body;
      ${who === 'a superuser' ? `alter table notes owner to current_user; grant select on notes to ${d.owner.name}` : ''}`,
    )
    const warnings = await warningsOf(d)
    expect(namesIn(warnings)).toEqual(['soft'])
    await d.sql('rows', warnings[0].fix)
    expect(await warningsOf(d)).toEqual([])
    await asTenant(tenancy, 'a', 'delete from notes')
    expect(column(await d.sql('rows', `select body from notes where tenant_id = 'b'`))).toEqual(['x'])
  })

  it('is named if it truncates, which no policy stops, or computes the name of its table', async () => {
    const { d } = await deploy('row', plpgsql('empties', 'begin truncate notes; end', 'security definer'))
    await d.sql(
      'rows',
      `alter table notes force row level security;
      ${plpgsql('computes', `begin execute format('delete from %I', 'no' || 'tes'); end`, 'security definer')}`,
    )
    const warnings = await warningsOf(d)
    expect(namesIn(warnings)).toEqual(['computes', 'empties'])
    for (const { fix } of warnings) await d.sql('rows', fix)
    expect(await warningsOf(d)).toEqual([])
  })
})

describe("a table that is missing from a tenant's schema, and lies in a shared one", () => {
  async function start(ddl, options = {}) {
    const d = await createDeployment(null)
    const tenants = ['a', 'b'].map((id) => d.tenant(id, 'schema', { schemaName: id, sharedSchemas: ['public'] }))
    d.addMigration('0000_first', 'create table notes (body text)')
    await (await d.open(tenants)).migrate(CREATE)
    await query(d.url('schemas'), `create table public.notes (body text); create table public.plans (); ${ddl}`)
    const { tenancy, logs } = await open({ tenants, ...options })
    for (const id of ['a', 'b', 'a']) await asTenant(tenancy, id, 'select from plans')
    return { d, tenancy, logs }
  }

  it("is named in the log and by doctor if another tenant has it, and is out of the tenant's reach after the fix", async () => {
    const { d, tenancy, logs } = await start('drop table b.notes; create schema auth; create table auth.plans ()')
    expect(logs).toMatchObject([{ tenantId: 'b', message: expect.stringContaining('use "public"."notes"') }])
    const warnings = await warningsOf(d)
    expect(warnings).toMatchObject([{ tenants: ['b'] }])
    await query(d.url('schemas'), warnings[0].fix)
    expect(await warningsOf(d)).toEqual([])
    expect((await failureOf(asTenant(tenancy, 'b', 'table notes'))).cause).toMatchObject({ code: '42P01' })
  })

  it("is named if no tenant has it, and drizzle's schema declares it as a tenant's", async () => {
    const schema = { notes: pgTable('notes', { body: text() }), pushed: pgTable('pushed', { body: text() }) }
    const { logs } = await start('create table public.pushed (body text)', { schema })
    const message = expect.stringContaining('use "public"."pushed"')
    expect(logs).toMatchObject(['a', 'b'].map((tenantId) => ({ tenantId, message })))
  })
})
