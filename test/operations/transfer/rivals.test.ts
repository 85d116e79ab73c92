import { expect, it, vi } from 'vitest'
import { lockLedger as lock } from '../../../src/postgres/locks.js'
import { DRIZZLE_SCHEMA } from '../../../src/postgres/markers.js'
import { gate } from '../../support/app.js'
import { column, hold } from '../deployment.js'
import { at, createShop } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

const names = async (shop, id) => column(await shop.run(id, 'select name from customers'))

it.each([
  ['database', 'database'],
  ['row', 'database'],
  ['database', 'row'],
])('gives a place to one of two moves that set out for it together (%s and %s)', async (first, second) => {
  const shop = await createShop()
  for (const id of ['acme', 'globex']) await shop.stock(id, 'schema', 'old')
  const [checked, copied] = [gate(), gate()]
  const late = shop.tenants
    .move('globex', shop.place(second, 'new'), { onProgress: at('build', () => Promise.all([checked.open(), copied])) })
    .catch((error) => error)
  await checked
  const onProgress = at('hold', () => Promise.all([copied.open(), late]))
  await shop.tenants.move('acme', shop.place(first, 'new'), { onProgress })

  expect((await late).message).toMatch(/holds data of a tenant "acme"|already holds tables/)
  expect([await names(shop, 'acme'), await names(shop, 'globex')]).toEqual([['acme customer'], ['globex customer']])
  expect((await shop.tenants.get('globex')).isolation).toBe('schema')
})

it('lets only one of two moves that build the same schema at the same time fill it', async () => {
  const shop = await createShop()
  for (const id of ['acme', 'globex']) await shop.stock(id, 'database', id)
  await shop.tenants.create({ id: 'other', ...shop.place('schema', 'new') })
  // Both find the schema empty, and then wait to migrate it.
  const migration = await hold(shop.name('new'), 'begin; lock table pg_trigger in share mode')
  const place = { ...shop.place('schema', 'new'), schemaName: 'wanted' }
  const moves = Promise.allSettled(['acme', 'globex'].map((id) => shop.tenants.move(id, place)))
  await migration.waiting(2)
  await migration.release()

  expect((await moves).map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected'])
  expect([await names(shop, 'acme'), await names(shop, 'globex')]).toEqual([['acme customer'], ['globex customer']])
})

it('leaves alone a tenant that is created at its new place before it has claimed the place', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const place = { ...shop.place('row', 'new'), tenantValue: 'same' }
  const onProgress = at('build', () => shop.tenants.create({ id: 'globex', ...place }))
  const copy = at('copy', () => {})
  const moved = shop.tenants.move('acme', place, { onProgress: (progress) => copy(progress) ?? onProgress(progress) })
  await expect(moved).rejects.toThrow(/"globex"/)
  await onProgress.outcome()
  expect(copy.outcome()).toBeUndefined()
  expect([await names(shop, 'acme'), await names(shop, 'globex')]).toEqual([['acme customer'], []])
})

it.each([
  ['row', 'row', false],
  ['database', 'row', false],
  ['database', 'schema', false],
  ['database', 'database', true],
])('keeps the %s place that it has claimed from a new %s tenant (adopt: %s)', async (claimed, wanted, adopt) => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const place = (isolation) => ({ ...shop.place(isolation, 'new'), ...(claimed === 'row' && { tenantValue: 'same' }) })
  const schemas = async () => column(await shop.sql('new', 'select nspname from pg_namespace order by 1'))
  const create = async () => {
    const before = await schemas()
    const refusal = await shop.tenants.create({ id: 'globex', ...place(wanted) }, { adopt }).catch((error) => error)
    return { refusal, made: (await schemas()).filter((name) => !before.includes(name)) }
  }
  const onProgress = at('hold', create)
  await shop.tenants.move('acme', place(claimed), { onProgress })

  const { refusal, made } = await onProgress.outcome()
  expect(refusal.message).toContain('holds data of a tenant "acme"')
  expect(made).toEqual([])
  expect(await shop.tenants.get('globex')).toBeUndefined()
  expect(await names(shop, 'acme')).toEqual(['acme customer'])
})

it('gives no rows to a tenant whose create found the new place empty just before they were loaded', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const place = { ...shop.place('row', 'new'), tenantValue: 'same' }
  let created
  const onProgress = at('fence', async () => {
    // The create's look at the rows, and then the load, queue up for the ledger's lock.
    const migration = await hold(shop.name('new'), 'begin')
    await lock(migration.sql, DRIZZLE_SCHEMA)
    created = shop.tenants.create({ id: 'globex', ...place }).catch((error) => error)
    await migration.waiting(1)
    void migration.waiting(2).then(migration.release)
  })
  await Promise.allSettled([shop.tenants.move('acme', place, { onProgress })])
  const refusal = await created

  await expect(names(shop, 'globex')).rejects.toMatchObject({ code: 'TENANT_NOT_FOUND' })
  expect(refusal.message).toContain('holds data of a tenant "acme"')
  await shop.tenants.move('acme', place)
  expect(await names(shop, 'acme')).toEqual(['acme customer'])
})

it("refuses a place inside a tenant's old, fenced database, where no write would get in", async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  await shop.tenants.move('acme', shop.place('schema', 'new'))
  const refusal = 'holds data of a tenant "acme"'
  await expect(shop.tenants.clone('acme', { id: 'copy', ...shop.place('row', 'old') })).rejects.toThrow(refusal)
  await expect(shop.tenants.move('acme', shop.place('row', 'old'), { dryRun: true })).rejects.toThrow(refusal)
})

it('lets more clones than there are connections take turns, and one that is stopped leave the queue', async () => {
  const shop = await createShop()
  const { tenants } = await shop.open([], { pool: { maxConnections: 4 } })
  await tenants.create({ id: 'template', ...shop.place('schema', 'all') })
  const clone = (id, options?) => tenants.clone('template', { id, ...shop.place('schema', 'all') }, options)
  const ids = ['one', 'two', 'three', 'four', 'five']
  const stop = new AbortController()
  const clones = Promise.all(ids.map((id) => clone(id)))
  const stopped = clone('stopped', { signal: stop.signal })
  stop.abort(new Error('enough'))
  await expect(stopped).rejects.toThrow(/^enough$/)
  expect((await clones).map(({ tenant }) => tenant.id)).toEqual(ids)
})

it('holds no request while it waits for a move out of its new place', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'old')
  await shop.stock('globex', 'row', 'new')
  const slow = await hold(shop.name('old'), 'begin; lock table orders in row exclusive mode')
  const onProgress = at('hold', () => {})
  const arriving = shop.tenants.move('acme', shop.place('row', 'new'), { onProgress })
  await slow.waiting()

  const watcher = await hold(shop.name('new'), 'select')
  const meanwhile = at('hold', async () => {
    await slow.release()
    await watcher.waiting()
    return onProgress.outcome() !== undefined
  })
  await shop.tenants.move('globex', shop.place('database', 'third'), { onProgress: meanwhile })
  expect(await meanwhile.outcome()).toBe(false)
  await arriving
  expect(await names(shop, 'acme')).toEqual(['acme customer'])
})
