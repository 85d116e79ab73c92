import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { sql } from 'drizzle-orm'
import { expect, it, vi } from 'vitest'
import { command, json } from '../../cli/command.js'
import { gate } from '../../support/app.js'
import { until } from '../../support/until.js'
import { asTenant, column, PASSWORD, query } from '../deployment.js'
import { firstTier } from '../tiers.js'
import { restoreMatrices } from './restore-matrices.js'
import { at, createShop } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

it('keeps the old rows when it is stopped, or when a writer outlasts holdMs', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'all')
  await shop.tenants.export('acme', shop.exported)
  await shop.run('acme', `insert into customers (name) values ('later')`)
  const before = await shop.contents('acme')

  const stop = new AbortController()
  const onProgress = at('switch', () => stop.abort(new Error('enough')))
  await expect(shop.tenants.restore('acme', shop.exported, { signal: stop.signal, onProgress })).rejects.toThrow(
    /^enough$/,
  )
  expect(await shop.contents('acme')).toEqual(before)

  const [written, late] = [gate(), gate()]
  let unit
  const writer = at('hold', () => {
    unit = shop.tenancy.run('acme', ({ cradle }) =>
      cradle.db.transaction(async (tx) => {
        await tx.execute(sql`insert into customers (name) values ('slow')`)
        written.open()
        await late
      }),
    )
    return written
  })
  const fence = at('fence', () => {})
  const restoring = shop.tenants.restore('acme', shop.exported, {
    holdMs: 1000,
    onProgress: (step) => writer(step) ?? fence(step),
  })
  const refused = expect(restoring).rejects.toThrow('holdMs of 1000')
  // Taking the fence away waits for the unit too, so the unit ends once the hold has.
  await until(() => expect(fence.outcome() && !existsSync(`${shop.config}.holds`)).toBe(true))
  late.open()
  await Promise.all([refused, unit])
  expect(column(await asTenant(shop.tenancy, 'acme', 'select name from customers order by id'))).toEqual([
    'acme customer',
    'later',
    'slow',
  ])
})

it('exports every tenant that it can, and restores one, for a person and for a script', async () => {
  const shop = await createShop()
  for (const id of ['acme', 'globex']) await shop.stock(id, 'row', 'rows')
  await shop.stock('own', 'database', 'own')
  await query(shop.url('own'), `create table by_hand as select 1 as id`)
  const lost = ['x', 'y'].map((id) => ({ id, ...shop.place('row', 'none') }))
  const places = [
    ['acme', 'row', 'rows'],
    ['globex', 'row', 'rows'],
    ['own', 'database', 'own'],
  ]
  shop.write([...lost, ...places.map(([id, ...place]) => ({ id, ...shop.place(...place) }))])

  const { code, stdout } = await command(shop, ['export', '--all', 'night'])
  expect(code).toBe(1)
  expect(stdout).toMatch(/^failed +x, y: .*does not exist\nExported 16 rows of 3 tenants to night; 2 failed\.\n$/m)
  expect(stdout).not.toContain(PASSWORD)
  expect(existsSync(join(shop.folder, 'night/globex/manifest.json'))).toBe(true)

  await query(shop.url('own'), 'drop table by_hand')
  await shop.run('own', `insert into customers (name) values ('later')`)
  expect(await command(shop, ['restore', 'own', 'night/own', '--confirm', 'acme'])).toMatchObject({ code: 2 })
  const restored = await json(shop, ['restore', 'own', 'night/own', '--confirm', 'own', '--skip-table', 'by_hand'])
  expect(restored).toMatchObject({ code: 0, ok: true, id: 'own', rows: 5, heldMs: expect.any(Number) })
  expect(await shop.contents('own')).toHaveLength(5)
  const { warnings } = await shop.tenants.restore('acme', join(shop.folder, 'night/globex'))
  expect(warnings).toEqual(['The export is of tenant "globex", and not of "acme".'])
})

restoreMatrices(firstTier)
