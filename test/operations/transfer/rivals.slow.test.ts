import { expect, it, vi } from 'vitest'
import { hold } from '../deployment.js'
import { firstTier } from '../tiers.js'
import { names, rivalMatrices } from './rivals-matrices.js'
import { at, createShop } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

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

rivalMatrices(firstTier)
