import { expect, it, vi } from 'vitest'
import { column, hasDatabase, query } from '../deployment.js'
import { at, createShop, policy, SHOP, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const STRUCTURE = `
  select pg_get_triggerdef(oid) || tgenabled::text || coalesce(obj_description(oid), '') from pg_trigger where not tgisinternal
  union all select conname || pg_get_constraintdef(oid) || coalesce(obj_description(oid), '') from pg_constraint
    where connamespace = 'public'::regnamespace
  union all select indexdef from pg_indexes where schemaname = 'public'
  union all select relname || relforcerowsecurity from pg_class where relnamespace::regnamespace::text in ('public', 'drizzle')
  order by 1`

it("goes on serving a shared database's other tenants, triggers and all, while it loads, and leaves the tables as they were", async () => {
  const shop = await createShop(`${SHOP}
    create constraint trigger "late EXECUTE FUNCTION " after insert on orders deferrable initially deferred for each row
      when (new.total::text <> ') EXECUTE FUNCTION ' and new.total > 1) execute function note();
    comment on trigger "late EXECUTE FUNCTION " on orders is 'kept';
    alter table orders enable always trigger noted`)
  await shop.stock('acme', 'row', 'rows')
  await shop.stock('globex', 'row', 'rows')
  const structure = await shop.sql('rows', STRUCTURE)
  const onProgress = at('compare', () => shop.run('globex', 'insert into orders (customer, total) values (2, 5)'))

  const { rows, warnings } = await shop.tenants.clone(
    'acme',
    { id: 'copy', ...shop.place('row', 'rows') },
    { onProgress },
  )
  await onProgress.outcome()
  expect({ rows, warnings }).toEqual({ rows: 6, warnings: [] })
  expect(await shop.contents('copy')).toEqual(await shop.contents('acme'))
  expect(await shop.run('globex', `select from audit where said = 'order of 5.00'`)).toHaveLength(2)
  expect(await shop.sql('rows', STRUCTURE)).toEqual(structure)
})

it('clones a template for several new tenants of one database at once', async () => {
  const shop = await createShop()
  await shop.stock('template', 'row', 'rows')
  const ids = ['one', 'two', 'three']
  await Promise.all(ids.map((id) => shop.tenants.clone('template', { id, ...shop.place('row', 'rows') })))
  for (const id of ids) expect(await shop.contents(id)).toEqual(await shop.contents('template'))
})

it('carries seeded rows as the tenant changed them, rows that predate a check, other schemas and materialized views', async () => {
  const shop = await createShop(`${SHOP}
    create schema billing; create table billing.plans (name text primary key);
    insert into billing.plans values ('free'), ('pro');
    create table parent (n int); create table child () inherits (parent); create table nothing ();
    create sequence countdown increment -1;
    create materialized view totals as select sum(total) from orders with no data;
    comment on constraint orders_tenant_id_customer_fkey on orders is 'kept';
    alter table orders add constraint large check (total > 0) not valid;
    alter table orders disable trigger noted`)
  await shop.stock('acme', 'database', 'acme')
  await shop.sql(
    'acme',
    `delete from billing.plans where name = 'free'; insert into billing.plans values ('custom');
    insert into parent values (1); insert into child values (2); insert into nothing default values;
    select setval('countdown', -40); alter sequence orders_id_seq restart with 1000;
    alter table orders drop constraint large; update orders set total = -total;
    alter table orders add constraint large check (total > 0) not valid; refresh materialized view totals`,
  )
  await shop.tenants.clone('acme', { id: 'copy', ...shop.place('database', 'copy') })
  const tables = ['orders', 'billing.plans', 'parent', 'child', 'nothing', 'totals']
  expect(await shop.contents('copy', tables)).toEqual(await shop.contents('acme', tables))
  const next = `select nextval('countdown')::int as down, nextval('orders_id_seq')::int as up`
  expect(await shop.sql('copy', next)).toEqual([{ down: -41, up: 1000 }])
  expect(await shop.sql('copy', STRUCTURE)).toEqual(await shop.sql('acme', STRUCTURE))
})

it('refuses a key that another row tenant has, by table, before anything changes, and never lowers a sequence', async () => {
  const shop = await createShop(`create table notes (${TENANT_COLUMN}, id serial primary key); ${policy('notes')}`)
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'acme') })
  await shop.tenants.create({ id: 'globex', ...shop.place('row', 'rows') })
  await shop.run('acme', 'insert into notes select from generate_series(1, 5)')
  await shop.run('globex', 'insert into notes default values')
  const state = () => shop.sql('rows', 'select count(*)::int, (select last_value::int from notes_id_seq) from notes')
  const refusal = /Table "notes" has a row whose key "notes_pkey" another tenant/

  await expect(shop.tenants.clone('acme', { id: 'copy', ...shop.place('row', 'rows') })).rejects.toThrow(refusal)
  await expect(shop.tenants.move('acme', shop.place('row', 'rows'), { dryRun: true })).rejects.toThrow(refusal)
  const onProgress = at('hold', () => {})
  await expect(shop.tenants.move('acme', shop.place('row', 'rows'), { onProgress })).rejects.toThrow(refusal)
  expect(onProgress.outcome()).toBeUndefined()
  expect(await state()).toEqual([{ count: 1, last_value: 1 }])

  await shop.run('acme', 'delete from notes where id = 1')
  await shop.sql('rows', `select setval('notes_id_seq', 90)`)
  await shop.tenants.clone('acme', { id: 'copy', ...shop.place('row', 'rows') })
  expect(await state()).toEqual([{ count: 5, last_value: 90 }])
})

it("refuses by name what can't be carried", async () => {
  const shop = await createShop(`${SHOP} create table plans (name text); insert into plans values ('free')`)
  await shop.stock('acme', 'database', 'acme')
  const clone = (place) => shop.tenants.clone('acme', { id: 'copy', ...place })
  const rows = { ...shop.place('row', 'rows'), sharedTables: ['plans'] }
  await expect(clone(shop.place('row', 'unshared'))).rejects.toThrow('plans')

  await shop.run('acme', `insert into plans values ('custom')`)
  await expect(clone(rows)).rejects.toThrow('Table "plans" is shared at the new place, and lacks rows')
  await shop.sql('acme', `delete from plans where name = 'custom'; insert into audit values ('globex', 'stray')`)
  await expect(clone(rows)).rejects.toThrow(`Table "audit" has rows whose "tenant_id" is not the tenant's`)

  await query(
    shop.url('acme'),
    `delete from audit where said = 'stray'; create schema jobs; create table jobs.queue (n int)`,
  )
  await expect(clone(shop.place('database', 'copy'))).rejects.toThrow(`don't make the table "jobs.queue"`)
  expect(await hasDatabase(shop.name('copy'))).toBe(false)
  await shop.sql('acme', 'drop schema jobs cascade; select lo_create(7)')
  await expect(clone(rows)).rejects.toThrow('large objects')

  await shop.sql('acme', 'select lo_unlink(7)')
  await clone(rows)
  expect(await shop.contents('copy')).toEqual(await shop.contents('acme'))
})

it('gives a clone in a place of its own the shared tables too, and says that an export leaves them out', async () => {
  const shop = await createShop(
    `${SHOP} create table plans (name text primary key); alter table customers add plan text references plans`,
  )
  await shop.stock('acme', 'row', 'rows', { sharedTables: ['plans'] })
  await shop.sql('rows', `insert into plans values ('pro'); update customers set plan = 'pro'`)
  await shop.tenants.clone('acme', { id: 'copy', ...shop.place('schema', 'schemas') })
  expect(column(await shop.run('copy', 'select name from plans'))).toEqual(['pro'])

  expect((await shop.tenants.export('acme', shop.exported)).warnings).toEqual([expect.stringContaining('"plans"')])
  const imported = shop.tenants.import({ id: 'other', ...shop.place('schema', 'schemas') }, shop.exported)
  await expect(imported).rejects.toThrow('Table "customers" has a row whose foreign key "customers_plan_fkey"')
})

it('rewrites a tenant column of another name and type', async () => {
  const own = `nullif(current_setting('tenantry.tenant_id', true), '')::uuid`
  const shop = await createShop(`create table notes (org uuid not null default ${own}, said text);
    alter table notes enable row level security; create policy own on notes using (org = ${own})`)
  const [one, two] = ['a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a12']
  const keys = (tenantValue, isolation = 'row') => ({
    ...shop.place(isolation, isolation),
    tenantColumn: 'org',
    tenantValue,
  })
  await shop.tenants.create({ id: 'acme', ...keys(one) })
  await shop.run('acme', `insert into notes (said) values ('hello')`)
  await shop.tenants.clone('acme', { id: 'copy', ...keys(two) })
  expect(await shop.run('copy', 'table notes')).toEqual([{ org: two, said: 'hello' }])
  await expect(shop.tenants.clone('acme', { id: 'bad', ...keys('bad', 'schema') })).rejects.toThrow(
    `can't hold the value "bad"`,
  )
})
