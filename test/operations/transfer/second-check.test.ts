import { join } from 'node:path'
import { expect, it, vi } from 'vitest'
import { asSuperuser, column, query } from '../deployment.js'
import { byHand } from './left-behind-matrices.js'
import { at, createShop, policy, SHOP, shopFor } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const SETTING = `current_setting('tenantry.tenant_id', true)`

it('refuses a copy whose rows a policy hides from the checksum too, however the tenant can be asked', async () => {
  const shop = await createShop(shopFor)
  await shop.stock('acme', 'row', 'old')
  // It looks like a tenant's policy, and gives the owner no row of "acme".
  await byHand(shop, 'row', `create policy owners on orders to current_user using (tenant_id = ${SETTING}::varchar(1))`)
  const refusal = 'reads 2 rows of table "orders", and the role that copies them finds only 0'
  const place = shop.place('database', 'new')
  await expect(shop.tenants.export('acme', shop.exported)).rejects.toThrow(refusal)
  await expect(shop.tenants.clone('acme', { id: 'copy', ...place })).rejects.toThrow(refusal)
  await expect(shop.tenants.move('acme', place, { dryRun: true })).rejects.toThrow(refusal)

  // With one connection the tenant is asked after the snapshot, and what it has written since must raise no alarm.
  const { tenants } = await shop.open([{ id: 'acme', ...shop.place('row', 'old') }], { pool: { maxConnections: 1 } })
  // Only rows that are older than every open transaction of the server count.
  const outcome = (n = Math.random()) => tenants.export('acme', join(shop.folder, `${n}`)).then(() => '', String)
  await expect.poll(() => outcome()).toContain('finds only 0')
  await byHand(shop, 'row', 'drop policy owners on orders')
  const write = `set tenantry.tenant_id = acme; insert into orders (customer, total) values (1, 9)`
  const onProgress = at('copy', () => query(shop.url('old', shop.app), write))
  expect(await tenants.export('acme', shop.exported, { onProgress })).toEqual({ rows: 5, warnings: [] })
  await onProgress.outcome()
})

it('raises no alarm for a tenant that writes and deletes all the while', async () => {
  const shop = await createShop(shopFor)
  await shop.stock('acme', 'row', 'old')
  let isDone = false
  const writing = (async () => {
    for (let n = 0; !isDone; n++)
      await shop.run('acme', n % 9 ? `insert into audit (said) values ('x')` : 'delete from audit')
  })()
  try {
    for (const n of [1, 2, 3]) expect((await shop.tenants.export('acme', shop.exported + n)).warnings).toEqual([])
  } finally {
    isDone = true
    await writing
  }
})

it('names a table that the tenant reads and the copy leaves out, and a check that could not be made', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'old')
  await shop.stock('globex', 'schema', 'old')
  await byHand(
    shop,
    'schema',
    `create schema attic; create table attic.boxes as select 1 as id; create table attic.empty ();
    grant usage on schema attic to public; grant select on attic.boxes, attic.empty to public`,
  )
  expect((await shop.tenants.export('acme', shop.exported)).warnings).toEqual([
    expect.stringContaining('not copied: "attic.boxes".'),
  ])
  await asSuperuser('postgres', `alter role ${shop.app.name} nologin`)
  expect((await shop.tenants.export('acme', `${shop.exported}2`)).warnings).toEqual([
    expect.stringContaining('not compared with what the tenant itself reads'),
  ])
})

it('names each definition that was changed by hand, and none that only an isolation changes', async () => {
  const shop = await createShop(`${SHOP}
    create type mood as enum ('low'); create domain price as numeric check (value >= 0); create sequence tickets;
    create function spent() returns numeric language sql set search_path = public as 'select sum(total) from "public".orders';
    create function kept() returns bigint language plpgsql as $$ begin return nextval('public.tickets'); end $$;
    create view big with (security_invoker) as select id from public.orders where total > 100;
    create trigger changed after update on orders for each row when (new.total > 0 or old.total > 0) execute function note()`)
  await shop.stock('acme', 'schema', 'old')
  const clone = async (id, isolation) =>
    (await shop.tenants.clone('acme', { id, ...shop.place(isolation, id) })).warnings
  expect(await clone('same', 'row')).toEqual([])

  await byHand(
    shop,
    'schema',
    `create or replace function spent() returns numeric language sql as 'select 0';
    create or replace view big with (security_invoker) as select id from orders where total > 5;
    alter table orders alter total set default 1; alter type mood add value 'high'; alter domain price set default 0;
    alter sequence tickets increment 5; alter table orders disable trigger noted; alter policy own on audit using (true);
    drop index orders_by_customer`,
  )
  const warnings = [
    expect.stringContaining(
      ': column "total" on "orders", domain "price", enum "mood", function "spent", policy "own" on "audit", sequence "tickets", trigger "noted" on "orders", view "big".',
    ),
    expect.stringMatching(/^The new place has these.*: index "orders_by_customer" on "orders"\./),
  ]
  expect((await shop.tenants.export('acme', shop.exported)).warnings).toEqual([
    expect.stringContaining('enum "mood" has a value'),
  ])
  expect(await shop.tenants.import({ id: 'copy', ...shop.place('row', 'same') }, shop.exported)).toMatchObject({
    warnings,
  })
  expect(await shop.tenants.move('acme', shop.place('database', 'new'))).toMatchObject({ warnings })
})

it('carries the rows of a char(8) tenant column whose policy is for the application alone', async () => {
  const shop = await createShop(
    (app) => `create table notes (tenant_id char(8) not null default ${SETTING}, body text);
      alter table notes enable row level security; create policy own on notes to ${app.name} using (tenant_id::text = ${SETTING})`,
  )
  await shop.tenants.create({ id: 'acme', ...shop.place('row', 'old') })
  await shop.run('acme', `insert into notes (body) values ('a'), ('b'), ('c')`)
  expect(await shop.tenants.clone('acme', { id: 'copy', ...shop.place('row', 'old') })).toMatchObject({
    rows: 3,
    warnings: [],
  })
  expect(column(await shop.run('copy', 'select body from notes order by 1'))).toEqual(['a', 'b', 'c'])
})

it('refuses a column that refers to a large object, and carries any other oid', async () => {
  const shop = await createShop(
    `create domain blob as oid; create table files (tenant_id text, body oid, parts blob[]); ${policy('files')}`,
  )
  await shop.tenants.create({ id: 'acme', ...shop.place('schema', 'old') })
  await shop.run('acme', `insert into files select 'acme', 7, '{8}' from lo_from_bytea(0, 'not held')`)
  expect((await shop.tenants.export('acme', shop.exported)).rows).toBe(1)
  for (const [name, value] of [
    ['parts', `array[lo_from_bytea(0, 'x')]`],
    ['body', `lo_from_bytea(0, 'x')`],
  ]) {
    await shop.run('acme', `update files set ${name} = ${value}`)
    await expect(shop.tenants.move('acme', shop.place('schema', 'new'), { dryRun: true })).rejects.toThrow(
      `column "${name}" of table "files" refers to large objects`,
    )
  }
})

it("names a shared table's built-in rows, keeps those that the migrations seed, and takes no neighbour's", async () => {
  const shop = await createShop(`
    create table labels (id serial primary key, tenant_id text, name text); insert into labels (name) values ('built in');
    alter table labels enable row level security; create policy own on labels using (tenant_id is null or tenant_id = ${SETTING})`)
  for (const id of ['acme', 'globex']) {
    await shop.tenants.create({ id, ...shop.place('row', 'old'), sharedTables: ['labels'] })
    await shop.run(id, `insert into labels (tenant_id, name) values ('${id}', 'of ${id}')`)
  }
  const { warnings } = await shop.tenants.move('acme', shop.place('database', 'new'))
  expect(warnings).toEqual([expect.stringContaining(`rows of "labels" that don't carry its value`)])
  expect(column(await shop.sql('new', 'select name from labels order by id'))).toEqual(['built in', 'of acme'])

  const globex = { id: 'globex', ...shop.place('row', 'old'), sharedTables: ['labels'] }
  const narrow = await shop.open([globex], { pool: { maxConnections: 1 } })
  expect((await narrow.tenants.export('globex', shop.exported)).warnings).toHaveLength(1)
  await shop.tenants.import({ id: 'copy', ...shop.place('database', 'copy') }, shop.exported)
  expect(column(await shop.sql('copy', 'select name from labels order by id'))).toEqual(['built in', 'of globex'])
})
