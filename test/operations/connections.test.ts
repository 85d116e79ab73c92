import { expect, it } from 'vitest'
import { createShop, ISOLATIONS } from './transfer/shop.js'

it.each(ISOLATIONS)(
  'opens at most 4 connections for a create and 8 for a clone, and keeps none: %s',
  async (isolation) => {
    const shop = await createShop()
    let closed = 0
    const tenancy = await shop.open(undefined, {}, { postgres: { onclose: () => closed++ } })
    const connectionsOf = async (operation) => {
      const before = closed
      await operation()
      expect(tenancy.stats().servers).toEqual([])
      return closed - before
    }
    const create = await connectionsOf(() => tenancy.tenants.create({ id: 'acme', ...shop.place(isolation, 'one') }))
    const clone = await connectionsOf(() =>
      tenancy.tenants.clone('acme', { id: 'copy', ...shop.place(isolation, 'two') }),
    )
    expect(create).toBeGreaterThan(0)
    expect(create).toBeLessThanOrEqual(4)
    expect(clone).toBeLessThanOrEqual(8)
  },
)

it('lets sign-ups that each keep a spare connection finish under a cap of two', async () => {
  const shop = await createShop()
  const tenancy = await shop.open([], { pool: { maxConnections: 2 } })
  const ids = ['a', 'b', 'c', 'd']
  await Promise.all(ids.map((id) => tenancy.tenants.create({ id, ...shop.place('schema', 'one') })))
  expect((await tenancy.tenants.list()).map(({ id }) => id).sort()).toEqual(ids)
})
