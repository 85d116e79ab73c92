import { expect, it, vi } from 'vitest'
import { column, hasDatabase, query } from '../deployment.js'
import { at, createShop, ISOLATIONS, policy, SHOP, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const schemaOf = (isolation) => (isolation === 'schema' ? 'tenant_acme' : 'public')
const byHand = (shop, isolation, text) => query(shop.url('old'), `set search_path = ${schemaOf(isolation)}; ${text}`)

it.each(ISOLATIONS)('names what was made by hand under %s isolation, and so does not come along', async (isolation) => {
  const shop = await createShop(`${SHOP}
    create table events (${TENANT_COLUMN}, year int primary key) partition by list (year); ${policy('events')}`)
  await shop.stock('acme', isolation, 'old')
  await byHand(
    shop,
    isolation,
    `create unique index one_name on customers (tenant_id, name);
    alter table orders add constraint positive check (total > 0);
    create trigger changed after update on orders for each row execute function note();
    create table events_2030 partition of events for values in (2030);
    create view report as select 1; create function twice(n int) returns int language sql as 'select n * 2';
    create sequence unused`,
  )
  const warnings = [
    expect.stringContaining(
      'lacks them: constraint "positive" on "orders", function "twice", index "one_name" on "customers", partition "events_2030", sequence "unused", trigger "changed" on "orders", view "report". Add',
    ),
  ]
  expect(await shop.tenants.export('acme', shop.exported)).toMatchObject({ warnings: [] })
  expect(await shop.tenants.import({ id: 'copy', ...shop.place('row', 'new') }, shop.exported)).toMatchObject({
    warnings,
  })
  for (const dryRun of [true, false]) {
    const place = dryRun ? shop.place('row', 'new') : shop.place('schema', 'new')
    expect(await shop.tenants.move('acme', place, { dryRun })).toMatchObject({ warnings })
  }
})

it.each(ISOLATIONS)(
  'refuses, before any hold, a used sequence of a %s tenant that no migration makes',
  async (isolation) => {
    const shop = await createShop()
    await shop.stock('acme', isolation, 'old')
    await byHand(shop, isolation, 'alter sequence orders_id_seq rename to order_numbers')
    const onProgress = at('hold', () => {})
    const moved = shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
    await expect(moved).rejects.toThrow(`don't make the sequence "order_numbers"`)
    expect(onProgress.outcome()).toBeUndefined()
  },
)

it("does not let the sequence of a table that is no tenant's stop a row tenant", async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'old')
  await byHand(shop, 'row', 'create table jobs (id serial); insert into jobs default values')
  await shop.tenants.export('acme', shop.exported)
  const imported = await shop.tenants.import({ id: 'copy', ...shop.place('database', 'new') }, shop.exported)
  expect(imported.warnings).toEqual([expect.stringContaining('not copied: "jobs"')])
})

it.each(['database', 'schema'])(
  'carries the rows that forced row security hides from the owner of a %s',
  async (isolation) => {
    const shop = await createShop(
      (
        app,
      ) => `create table tags (${TENANT_COLUMN}, name text); insert into tags values ('all', 'seeded'); ${policy('tags')}
    create policy common on tags to ${app.name} using (tenant_id = 'all'); alter table tags force row level security`,
    )
    await shop.tenants.create({ id: 'acme', ...shop.place(isolation, 'old') })
    await shop.run('acme', `insert into tags values ('all', 'common'), ('acme', 'own')`)
    await shop.tenants.move('acme', shop.place(isolation, 'new'))
    expect(column(await shop.run('acme', 'select name from tags order by 1'))).toEqual(['common', 'own', 'seeded'])
  },
)

it('names a table with no tenant column before it builds a place for rows', async () => {
  const shop = await createShop(`${SHOP} create table plans (name text)`)
  await shop.stock('acme', 'database', 'old')
  await expect(shop.tenants.move('acme', shop.place('row', 'new'))).rejects.toThrow('"plans" has no "tenant_id" column')
  expect(await hasDatabase(shop.name('new'))).toBe(false)
})

it('warns that an object of tenants does not keep the new place', async () => {
  const shop = await createShop()
  const { tenants } = await shop.open(undefined, {}, { config: { migrations: shop.migrations, tenants: [] } })
  await tenants.create({ id: 'acme', ...shop.place('schema', 'old') })
  const { warnings } = await tenants.move('acme', { schemaName: 'other' })
  expect(warnings).toEqual([expect.stringContaining('Put it in that object too')])
})

it("names an extension's table that holds rows of the tenant", async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  // No extension that comes with Postgres has such a table, as PostGIS and pg_cron do.
  await shop.sql(
    'old',
    `create table grids (id int); insert into grids values (1); grant select on grids to public;
    alter extension plpgsql add table grids;
    update pg_extension set extconfig = array['grids'::regclass], extcondition = '{where id > 100}'`,
  )
  expect(await shop.tenants.export('acme', shop.exported)).toMatchObject({ warnings: [] })
  await shop.sql('old', 'insert into grids values (101)')
  const { warnings } = await shop.tenants.clone('acme', { id: 'copy', ...shop.place('database', 'new') })
  expect(warnings).toEqual([expect.stringContaining('not copied: "grids"')])
})

it('computes a materialized view after a younger one that it reads', async () => {
  const shop = await createShop(`${SHOP}
    create view counted as select count(*) from orders; create materialized view older as table counted;
    create materialized view younger as select count(*) from orders;
    create or replace view counted as table younger`)
  await shop.stock('acme', 'database', 'old')
  await shop.tenants.clone('acme', { id: 'copy', ...shop.place('database', 'new') })
  expect(await shop.sql('new', 'select count::int from older')).toEqual([{ count: 2 }])
})

it('refuses a schema beside row tenants whose forced policies show the application more than the owner', async () => {
  const shop = await createShop()
  await shop.stock('globex', 'row', 'old')
  await shop.stock('acme', 'schema', 'old')
  await byHand(shop, 'schema', 'alter table audit force row level security')
  await shop.tenants.export('acme', shop.exported)
  await byHand(shop, 'schema', `create policy common on audit to ${shop.app.name} using (tenant_id = 'all')`)
  const cloned = shop.tenants.clone('acme', { id: 'copy', ...shop.place('database', 'new') })
  await expect(cloned).rejects.toThrow(/policy "common" may show .* table "audit"/)
})
