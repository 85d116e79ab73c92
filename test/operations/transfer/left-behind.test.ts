import { expect, it, vi } from 'vitest'
import { hasDatabase } from '../deployment.js'
import { firstTier } from '../tiers.js'
import { byHand, leftBehindMatrices } from './left-behind-matrices.js'
import { createShop, SHOP } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

it("does not let the sequence of a table that is no tenant's stop a row tenant", async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'old')
  await byHand(shop, 'row', 'create table jobs (id serial); insert into jobs default values')
  await shop.tenants.export('acme', shop.exported)
  const imported = await shop.tenants.import({ id: 'copy', ...shop.place('database', 'new') }, shop.exported)
  expect(imported.warnings).toEqual([expect.stringContaining('not copied: "jobs"')])
})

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

leftBehindMatrices(firstTier)
