import { expect, it, vi } from 'vitest'
import { asSuperuser, column } from '../deployment.js'
import { byHand } from './left-behind-matrices.js'
import { at, createShop, policy, SHOP, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const table = (name, columns, more = '') =>
  `create table ${name} (${TENANT_COLUMN}, ${columns}) ${more}; ${policy(name)}`

it('loads rows that were legal where they lay, and says before a hold that shared tables take none', async () => {
  const [{ is18 }] = await asSuperuser(
    'postgres',
    `select current_setting('server_version_num')::int >= 180000 as is18`,
  )
  const shop = await createShop(`create domain code as text; ${table('zones', 'name text')}
    create function is_zone(text) returns boolean language sql stable as 'select exists (select from zones where name = $1)';
    ${table('bookings', 'zone text check (is_zone(zone)), until timestamptz check (until > now()), codes code[], note text')}`)
  await shop.tenants.create({ id: 'acme', ...shop.place('schema', 'old') })
  await shop.run('acme', `insert into zones (name) values ('north')`)
  await shop.run('acme', `insert into bookings (zone, codes) values ('north', '{x}')`)
  const clone = (id, isolation, database) => shop.tenants.clone('acme', { id, ...shop.place(isolation, database) })
  expect(await clone('neighbour', 'row', 'rows')).toMatchObject({ rows: 2, warnings: [] })

  const expectRefusal = async (name) => {
    const onProgress = at('hold', () => {})
    for (const [database, dryRun] of [
      ['rows', true],
      ['unmade', true],
      ['rows', false],
    ] as const) {
      await expect(shop.tenants.move('acme', shop.place('row', database), { dryRun, onProgress })).rejects.toThrow(
        `"bookings" has old rows that don't meet the constraint "${name}"`,
      )
    }
    expect(onProgress.outcome()).toBeUndefined()
  }
  shop.addMigration('0001_codes', 'alter domain code add constraint long check (length(value) > 2) not valid')
  await shop.tenancy.migrate()
  await expectRefusal('long')
  await shop.run('acme', `update bookings set until = now() + '1 microsecond'`)
  await expectRefusal('bookings_until_check')
  if (is18) shop.addMigration('0002_notes', 'alter table bookings add constraint noted not null note not valid')
  expect((await shop.tenancy.migrate()).ok).toBe(true)

  expect((await shop.tenants.export('acme', shop.exported)).warnings).toEqual([])
  for (const [id, isolation, database] of [
    ['alone', 'database', 'alone'],
    ['beside', 'schema', 'rows'],
  ]) {
    const { warnings } = await shop.tenants.import({ id, ...shop.place(isolation, database) }, shop.exported)
    expect(warnings).toEqual([expect.stringMatching(/NOT VALID.*: constraint "bookings_until_check" on "bookings"\./)])
    expect(await shop.contents(id, ['bookings'])).toEqual(await shop.contents('acme', ['bookings']))
    for (const [name, value] of [
      ['until', '2000-01-01'],
      ['zone', 'south'],
      ['codes', '{y}'],
    ]) {
      await expect(shop.run(id, `insert into bookings (note, ${name}) values ('', '${value}')`)).rejects.toMatchObject({
        cause: { code: '23514' },
      })
    }
  }
})

it('loads rows that break what was dropped by hand, and names what it could not enforce', async () => {
  const shop = await createShop(
    `${SHOP} ${table('tags', 'name text not null, n int check (n > 0), unique (tenant_id, n)')}`,
  )
  await shop.stock('acme', 'database', 'old')
  await byHand(
    shop,
    'database',
    `alter table tags alter name drop not null, drop constraint tags_n_check, drop constraint tags_tenant_id_n_key`,
  )
  await shop.run('acme', 'insert into tags (n) values (0), (0)')
  await shop.sql('old', 'set session_replication_role = replica; delete from customers')
  const { warnings } = await shop.tenants.clone('acme', { id: 'copy', ...shop.place('database', 'new') })
  expect(warnings.slice(-2)).toEqual([
    expect.stringMatching(
      /NOT VALID.*: constraint "orders_tenant_id_customer_fkey" on "orders", constraint "tags_n_check" on "tags"\./,
    ),
    expect.stringContaining('enforce them: column "name" on "tags", constraint "tags_tenant_id_n_key" on "tags".'),
  ])
  expect(await shop.contents('copy', ['tags', 'orders'])).toEqual(await shop.contents('acme', ['tags', 'orders']))
})

it('imports past a rule, and names a table and a column that the export lacks', async () => {
  const shop = await createShop(`${SHOP} ${table('gone', 'n int')}
    create rule copied as on insert to orders do also insert into audit (said) values ('by rule')`)
  await shop.stock('acme', 'database', 'old')
  await byHand(shop, 'database', 'drop table gone; alter table customers drop shout, drop name')
  expect(await shop.tenants.export('acme', shop.exported)).toMatchObject({ warnings: [] })
  const { warnings } = await shop.tenants.import({ id: 'copy', ...shop.place('schema', 'new') }, shop.exported)
  expect(warnings[0]).toContain('column "name" on "customers", column "shout" on "customers", table "gone".')
  expect(await shop.contents('copy', ['orders', 'audit'])).toEqual(await shop.contents('acme', ['orders', 'audit']))
  await shop.run('copy', 'insert into orders (customer, total) values (1, 0)')
  expect(await shop.run('copy', `select from audit where said = 'by rule'`)).toHaveLength(3)
})

it("carries partitions that were made at run time, and names no other tenant's", async () => {
  const shop = await createShop(`${table('events', 'year int, kind text', 'partition by range (year)')}
    ${table('logs', 'line text', 'partition by list (tenant_id)')}`)
  await shop.tenants.create({ id: 'acme', ...shop.place('row', 'old') })
  await byHand(
    shop,
    'row',
    `create table "Events '30" partition of events for values from (minvalue) to (2031) partition by list (kind);
    create table odd partition of "Events '30" for values in ('it''s', null); create table rest partition of "Events '30" default;
    create table logs_a partition of logs for values in ('acme'); create table logs_globex partition of logs for values in ('globex');
    create index on logs_globex (line)`,
  )
  await shop.run('acme', `insert into events (year, kind) values (2030, 'it''s'), (-1, null), (1, 'other')`)
  await shop.run('acme', `insert into logs (line) values ('first')`)
  expect((await shop.tenants.export('acme', shop.exported)).warnings).toEqual([])
  const placed = (id) => shop.run(id, 'select tableoid::regclass::text, year from events order by year')
  const expectCopy = async (id, { warnings }) => {
    expect(warnings).toEqual([])
    expect(await placed(id)).toEqual(await placed('acme'))
    expect(column(await shop.run(id, 'select tenant_id from logs'))).toEqual([id])
  }
  for (const [id, isolation] of [
    ['one', 'schema'],
    ['two', 'row'],
  ]) {
    await expectCopy(id, await shop.tenants.import({ id, ...shop.place(isolation, id) }, shop.exported))
    expect(await shop.sql(id, `select from pg_class where relname ~ 'globex'`)).toEqual([])
  }
  await expectCopy('beside', await shop.tenants.clone('acme', { id: 'beside', ...shop.place('row', 'old') }))
  expect(await shop.sql('two', `select from pg_class where relispartition and not relforcerowsecurity`)).toEqual([])
})

it('warns in an export of what no migration makes, and imports the rest with skipTables', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'old')
  // "total" is a word of the migrations, but no table of theirs.
  await byHand(
    shop,
    'schema',
    `create table notes_before_fix as table orders; create table total (n serial primary key); insert into total default values`,
  )
  expect((await shop.tenants.export('acme', shop.exported)).warnings).toEqual([
    expect.stringMatching(/the table "notes_before_fix", "total"\..*skipTables/),
  ])
  await expect(shop.tenants.move('acme', shop.place('database', 'new'), { dryRun: true })).rejects.toThrow(
    '"notes_before_fix"',
  )
  const load = (skipTables) =>
    shop.tenants.import({ id: 'copy', ...shop.place('schema', 'old') }, shop.exported, { skipTables })
  await expect(load(['total'])).rejects.toThrow(/table "notes_before_fix",.*--skip-table/)
  await expect(load(['totl'])).rejects.toThrow('names "totl", and the export has no such table')
  expect(await load(['total', 'notes_before_fix'])).toMatchObject({
    rows: 5,
    warnings: [expect.stringContaining('left out')],
  })
  expect(await shop.contents('copy')).toEqual(await shop.contents('acme'))

  await byHand(
    shop,
    'schema',
    `drop table notes_before_fix, total; alter table audit add scribble text; create sequence spare; select nextval('spare')`,
  )
  expect((await shop.tenants.export('acme', `${shop.exported}2`)).warnings).toEqual([
    expect.stringContaining('sequence "spare"'),
    expect.stringContaining('column "scribble" on "audit"'),
  ])
})

it('carries an index on a function that finds another by the search path, with no warning', async () => {
  const shop = await createShop(`${table('people', 'name text')}
    create function plain(text) returns text language sql immutable as 'select lower($1)';
    create function folded(text) returns text language plpgsql immutable as 'begin return plain($1); end';
    create unique index one_name on people (tenant_id, folded(name))`)
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.run('acme', `insert into people (name) values ('Zoë')`)
  expect(await shop.tenants.clone('acme', { id: 'copy', ...shop.place('schema', 'new') })).toMatchObject({
    rows: 1,
    warnings: [],
  })
  expect(await shop.tenants.move('acme', shop.place('database', 'own'))).toMatchObject({ rows: 1, warnings: [] })
  await expect(shop.run('acme', `insert into people (name) values ('zoë')`)).rejects.toMatchObject({
    cause: { code: '23505' },
  })
})

it('goes on with a cycling sequence, and lets no connection give a key from its old stock', async () => {
  const shop =
    await createShop(`${table('notes', 'id int generated always as identity (cache 20), primary key (tenant_id, id)')}
    create sequence turn start 100 maxvalue 100 cycle; create sequence again start 100`)
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.run('acme', `insert into notes select from generate_series(1, 5)`)
  await shop.run('acme', `select nextval('turn') from generate_series(1, 4)`)
  await byHand(shop, 'database', 'alter sequence again restart 1')
  await shop.tenants.clone('acme', { id: 'copy', ...shop.place('schema', 'new') })
  expect(await shop.run('copy', `select nextval('turn')::int as turn, nextval('again')::int as again`)).toEqual([
    { turn: 4, again: 1 },
  ])

  await shop.tenants.create({ id: 'globex', ...shop.place('row', 'rows') })
  await shop.run('globex', 'insert into notes default values')
  await shop.tenants.move('acme', shop.place('row', 'rows'))
  expect((await shop.run('acme', 'insert into notes default values returning id'))[0].id).toBeGreaterThan(5)
})

it('replaces the seeded rows of a keyless table in a database that publishes every table', async () => {
  const shop = await createShop(`${SHOP} insert into audit (tenant_id, said) values ('acme', 'seeded')`)
  await shop.stock('acme', 'database', 'old')
  await shop.stock('globex', 'row', 'new')
  await shop.sql('new', 'create publication everything for all tables')
  await shop.tenants.move('acme', shop.place('schema', 'new'))
  expect(await shop.run('acme', 'select from audit')).toHaveLength(3)
  expect(await shop.sql('new', `select from pg_class where relreplident = 'f'`)).toEqual([])
})

it('fills a shared table that is empty, and never adds to one that is not', async () => {
  const shop = await createShop(`create schema billing; create table billing.plans (id serial primary key, name text);
    create function billing.shout() returns trigger language plpgsql as $$ begin new.name = new.name || '!'; return new; end $$;
    create trigger shouted before insert on billing.plans for each row execute function billing.shout();
    create table accounts (plan int references billing.plans)`)
  const place = { ...shop.place('schema', 'new'), sharedSchemas: ['public', 'billing'] }
  for (const id of ['acme', 'globex']) {
    await shop.tenants.create({ id, ...shop.place('database', id) })
    await shop.run(
      id,
      `with plan as (insert into billing.plans (name) values ('${id}') returning id) insert into accounts table plan`,
    )
  }
  expect((await shop.tenants.move('acme', place)).warnings).toEqual([
    expect.stringContaining('can read: "billing.plans"'),
  ])
  await shop.run('acme', `insert into billing.plans (name) values ('next')`)
  expect(column(await shop.run('acme', 'select name from billing.plans order by id'))).toEqual(['acme!', 'next!'])
  await expect(shop.tenants.move('globex', place)).rejects.toThrow(
    '"billing.plans" is shared at the new place, and lacks rows',
  )
})

it("warns at the export of a row tenant's rows that no import would take", async () => {
  const shop = await createShop(`${table('people', 'id int primary key')}
    ${table('visits', 'who int references "public".people, n int')}`)
  for (const id of ['acme', 'globex']) await shop.tenants.create({ id, ...shop.place('row', 'old') })
  await shop.run('acme', 'insert into people (id) values (1)')
  await shop.run('globex', 'insert into people (id) values (2)')
  await shop.run('acme', 'insert into visits (who, n) values (1, 0), (null, 1)')
  const warnings = async (name) => (await shop.tenants.export('acme', shop.exported + name)).warnings
  expect(await warnings('clean')).toEqual([])

  // Row security does not apply to the look-up of a foreign key.
  await shop.run('acme', 'insert into visits (who, n) values (2, 1)')
  await byHand(shop, 'row', 'alter table visits add constraint positive check (n > 0) not valid')
  expect(await warnings('flawed')).toEqual([
    expect.stringMatching(
      /"visits" has a row whose foreign key "visits_who_fkey" refers to a row that is not the tenant's/,
    ),
    expect.stringMatching(/"visits" has old rows that don't meet the constraint "positive"/),
  ])
})
