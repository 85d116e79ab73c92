import { join } from 'node:path'
import postgres from 'postgres'
import { expect, it, onTestFinished, vi } from 'vitest'
import { paste } from '../../cli/command.js'
import { column, hasDatabase, PASSWORD, query, relay } from '../deployment.js'
import { firstTier } from '../tiers.js'
import { findings } from './commands-matrices.js'
import { raceMatrices } from './races-matrices.js'
import { at, createShop, policy, SHOP, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const FENCED = { code: 'TN001' }
/** A write by a process that has heard of nothing. */
const staleWrite = (shop, database, table = 'customers (name)') =>
  query(shop.url(database, shop.app), `set tenantry.tenant_id = 'acme'; insert into ${table} values ('stale')`)

it('erases every old copy with the tenant, and names one that it cannot reach', async () => {
  const shop = await createShop()
  const elsewhere = await relay()
  const farPlace = (name) => ({
    connectionString: elsewhere(shop.url(name, shop.app)),
    adminConnectionString: elsewhere(shop.url(name)),
  })
  await shop.stock('globex', 'row', 'rows')
  await shop.stock('acme', 'database', 'far', farPlace('far'))
  await shop.tenants.move('acme', shop.place('row', 'rows'))
  await shop.tenants.move('acme', shop.place('schema', 'new'))

  const { message } = await shop.tenants.remove('acme', { drop: true }).catch((error) => error)
  expect(message).toMatch(/old copy at ".*_far" can't be reached/)
  expect(message).not.toContain(PASSWORD)
  expect(await shop.tenants.get('acme')).toMatchObject({ status: 'active' })

  // The list of old copies outlasts a removal that keeps the data.
  await shop.tenants.remove('acme')
  await shop.tenants.create({ id: 'acme', ...shop.place('schema', 'new') }, { adopt: true })
  await shop.tenants.create({ id: 'way', ...farPlace('way') })
  // Another process is still connected, as a role whose sessions the owner may not end.
  const idle = postgres(shop.url('far', shop.app))
  onTestFinished(() => idle.end({ timeout: 0 }))
  await idle`select`
  await shop.tenants.remove('acme', { drop: true })
  expect(await hasDatabase(shop.name('far'))).toBe(false)
  expect(column(await shop.sql('rows', 'select distinct tenant_id from orders'))).toEqual(['globex'])
  await expect(staleWrite(shop, 'rows')).rejects.toMatchObject(FENCED)

  await shop.tenants.export('globex', shop.exported)
  await shop.tenants.import({ id: 'acme', ...shop.place('row', 'rows') }, shop.exported)
  await staleWrite(shop, 'rows')
  expect(await shop.contents('acme')).toHaveLength(6)
})

it("erases a schema tenant's rows in a shared schema, where its old place then stays closed", async () => {
  const shop = await createShop(`${SHOP} create schema common; create table common.events (${TENANT_COLUMN}, said text);
    ${policy('common.events')}`)
  const sharedSchemas = ['common']
  for (const id of ['acme', 'globex']) {
    await shop.tenants.create({ id, ...shop.place('schema', 'old'), sharedSchemas })
    await shop.run(id, `insert into common.events (said) values ('${id}')`)
  }
  await shop.tenants.move('acme', shop.place('schema', 'new'))
  await shop.tenants.remove('acme', { drop: true })
  expect(column(await shop.sql('old', 'select said from common.events'))).toEqual(['globex'])
  expect(await shop.sql('new', 'table common.events')).toEqual([])
  await expect(staleWrite(shop, 'old', 'common.events (said)')).rejects.toMatchObject(FENCED)

  await shop.tenants.create({ id: 'acme', ...shop.place('schema', 'old'), sharedSchemas })
  await staleWrite(shop, 'old', 'common.events (said)')
})

it('erases rows past triggers and rules that keep them, and leaves those at work for other tenants', async () => {
  const shop = await createShop(`${SHOP}
    create function keep() returns trigger language plpgsql as $$
      begin update customers set name = 'deleted' where id = old.id; return null; end $$;
    create trigger kept before delete on customers for each row execute function keep();
    create function recall() returns trigger language plpgsql security definer as $$
      begin insert into audit (said) values (old::text); insert into history values (old.tenant_id, old::text); return old; end $$;
    create trigger recalled after delete on orders for each row execute function recall();
    create rule append_only as on delete to audit do instead nothing`)
  for (const id of ['acme', 'globex']) await shop.stock(id, 'row', 'rows')
  await query(
    shop.url('rows'),
    `create table history (tenant_id text, said text); insert into history values ('acme'), ('globex')`,
  )
  const definitions = () =>
    shop.sql(
      'rows',
      `select pg_get_triggerdef(oid), tgenabled from pg_trigger union all
      select rulename, ev_enabled from pg_rewrite where ev_type = '4' order by 1`,
    )
  const before = await definitions()

  await shop.tenants.remove('acme', { drop: true })
  const owners = ['customers', 'orders', 'audit', 'history'].map((table) => `select tenant_id from ${table}`)
  expect(column(await shop.sql('rows', owners.join(' union ')))).toEqual(['globex'])
  expect(await shop.contents('globex')).toHaveLength(5)
  expect(await definitions()).toEqual(before)
})

it("neither lists nor drops another application's leftovers", async () => {
  const shop = await createShop()
  const named = (prefix) => ({ defaults: { connectionString: shop.url(`${prefix}_{id}`) } })
  const { tenants } = await shop.open([], named('live'))
  await tenants.create({ id: 'gone' })
  await tenants.remove('gone')
  await tenants.create({ id: 'stays' })
  const [{ fix }] = await findings(shop)

  // The same code with other databases, and then other code.
  await (await shop.open([], named('staging'))).tenants.create({ id: 'stays' })
  expect(await findings(shop)).toEqual([])
  shop.addMigration('0000_shop', 'create table pages (text text)')
  await (await shop.open([], named('live'))).tenants.create({ id: 'other' })
  expect(await findings(shop)).toEqual([])
  expect(await paste(shop, fix)).toMatchObject({ code: 1, stderr: expect.stringContaining('left by an application') })
  expect(await hasDatabase(shop.name('live_gone'))).toBe(true)
})

it.each([1, 2])('exports and removes under a cap of %i', async (maxConnections) => {
  const shop = await createShop()
  const { tenants } = await shop.open([], { pool: { maxConnections } })
  const places = { a: shop.place('row', 'rows'), b: shop.place('database', 'own'), c: shop.place('row', 'rows') }
  for (const [id, place] of Object.entries(places)) await tenants.create({ id, ...place })
  await tenants.export('a', join(shop.folder, 'a'))
  await Promise.all([tenants.remove('a', { drop: true }), tenants.remove('b', { drop: true }), tenants.remove('c')])
  expect(await tenants.list()).toEqual([])
})

it('updates and removes a tenant whose database is missing, or closed', async () => {
  const shop = await createShop()
  const closed = {
    ...shop.place('row', 'rows'),
    adminConnectionString: shop.url('rows').replace(shop.owner.name, 'nobody'),
  }
  const { tenants } = await shop.open([
    { id: 'a', ...shop.place('database', 'none') },
    { id: 'b', ...closed },
  ])
  for (const id of ['a', 'b']) {
    await tenants.update(id, { name: 'Renamed' })
    await tenants.remove(id)
  }
  expect(await tenants.list()).toEqual([])
})

it('refuses a clone whose source gave way to a later tenant while the clone was in the queue', async () => {
  const shop = await createShop()
  const { tenants } = await shop.open([], { pool: { maxConnections: 4 } })
  const place = shop.place('row', 'rows')
  for (const id of ['acme', 'slow']) await tenants.create({ id, ...place })
  let cloned
  const onProgress = at('check', async () => {
    cloned = tenants.clone('acme', { id: 'copy', ...place }).catch((error) => error.message)
    await tenants.remove('acme')
    await tenants.create({ id: 'acme', ...place })
  })
  await tenants.export('slow', shop.exported, { onProgress })
  expect(await cloned).toContain('was changed while this operation waited')
})

raceMatrices(firstTier)
