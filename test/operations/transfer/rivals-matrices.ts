import { expect, it } from 'vitest'
import { gate } from '../../support/app.js'
import { column } from '../deployment.js'
import { at, createShop } from './shop.js'

export const names = async (shop, id) => column(await shop.run(id, 'select name from customers'))

export function rivalMatrices(tier) {
  it.each(
    tier(
      [['row', 'database']],
      [
        ['database', 'database'],
        ['database', 'row'],
      ],
    ),
  )('gives a place to one of two moves that set out for it together (%s and %s)', async (first, second) => {
    const shop = await createShop()
    for (const id of ['acme', 'globex']) await shop.stock(id, 'schema', 'old')
    const [checked, copied] = [gate(), gate()]
    const late = shop.tenants
      .move('globex', shop.place(second, 'new'), {
        onProgress: at('build', () => Promise.all([checked.open(), copied])),
      })
      .catch((error) => error)
    await checked
    const onProgress = at('hold', () => Promise.all([copied.open(), late]))
    await shop.tenants.move('acme', shop.place(first, 'new'), { onProgress })

    expect((await late).message).toMatch(/holds data of a tenant "acme"|already holds tables/)
    expect([await names(shop, 'acme'), await names(shop, 'globex')]).toEqual([['acme customer'], ['globex customer']])
    expect((await shop.tenants.get('globex')).isolation).toBe('schema')
  })

  it.each(
    tier(
      [
        ['row', 'row', false],
        ['database', 'database', true],
      ],
      [
        ['database', 'row', false],
        ['database', 'schema', false],
      ],
    ),
  )('keeps the %s place that it has claimed from a new %s tenant (adopt: %s)', async (claimed, wanted, adopt) => {
    const shop = await createShop()
    await shop.stock('acme', 'database', 'old')
    const place = (isolation) => ({
      ...shop.place(isolation, 'new'),
      ...(claimed === 'row' && { tenantValue: 'same' }),
    })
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
}
