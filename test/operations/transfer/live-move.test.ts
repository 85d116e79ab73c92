import { readdirSync } from 'node:fs'
import { expect, it, vi } from 'vitest'
import { useTimings } from '../../support/timings.js'
import { column, query } from '../deployment.js'
import { FENCED, ORDER, oldProcess, totals } from './move-matrices.js'
import { moveUnderRandomWriters } from './random-writers.js'
import { at, createShop, policy, SHOP, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

it('holds what the same transactions leave with no move, after a move among random writers', () =>
  moveUnderRandomWriters(0, ['schema', 'row']))

it('serves the tenant during the copy, tells how far it is behind, and gives no number twice', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const draw = async () => Number(column(await shop.run('acme', `select nextval('orders_id_seq')`))[0])
  const seen = []
  const drawn = []
  async function onProgress({ step, behind }) {
    if (step === 'compare') await shop.run('acme', ORDER(3))
    if (step === 'compare' || step === 'fence') drawn.push(await draw())
    if (seen.at(-1)?.step !== step) seen.push({ step, behind })
  }

  const place = shop.place('schema', 'new')
  const estimate = await shop.tenants.move('acme', place, { dryRun: true })
  expect(estimate).toEqual({ rows: 5, copyMs: expect.any(Number), heldMs: expect.any(Number), warnings: [] })
  expect(await shop.tenants.move('acme', place, { onProgress })).toMatchObject({ rows: 7, warnings: [] })
  expect(seen.find(({ step }) => step === 'catch-up').behind).toBe(2)
  expect(await totals(shop)).toEqual([1, 2, 3])
  expect(await draw()).toBe(drawn.at(-1) + 1)
  expect(await shop.sql('old', `select from pg_class where relname ~ 'tenantry_log'`)).toEqual([])
})

it("fences each schema tenant in a shared table, and lets a neighbour's cascade through the old copies", async () => {
  const statements = [
    SHOP,
    'create schema common',
    'create table common.users (id int primary key)',
    `create table common.notes (${TENANT_COLUMN}, body text); ${policy('common.notes')}`,
    `create table visits (${TENANT_COLUMN}, who int references common.users on delete cascade); ${policy('visits')}`,
  ]
  const shop = await createShop(statements.join(';--> statement-breakpoint\n'))
  for (const id of ['acme', 'globex', 'initech']) await shop.stock(id, 'schema', 'old', { sharedSchemas: ['common'] })
  await shop.run('acme', 'insert into common.users values (1), (2)')
  await shop.run('acme', 'insert into visits (who) values (1), (2)')
  for (const id of ['acme', 'globex']) await shop.tenants.move(id, shop.place('database', id))

  for (const id of ['acme', 'globex']) {
    const stale = oldProcess(shop, 'schema', 'old', id)
    await expect(stale.send(`insert into common.notes (body) values ('lost')`)).rejects.toMatchObject(FENCED)
    await expect(stale.send('delete from common.users')).rejects.toMatchObject(FENCED)
  }
  expect(await shop.run('initech', 'delete from common.users where id = 1 returning id')).toEqual([{ id: 1 }])
  expect(column(await shop.run('acme', 'select who from visits order by 1'))).toEqual([1, 2])
})

it('ends the hold with the move, although the old database is out of reach when the move fails', async () => {
  useTimings({ moveReopenMs: 0 })
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const allow = (isAllowed) =>
    query(`${shop.owner.server}/postgres`, `alter database ${shop.name('old')} allow_connections ${isAllowed}`)
  const onProgress = at('switch', async () => {
    await allow(false)
    await shop.sql(
      'new',
      `select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = '${shop.name('old')}'`,
    )
  })
  const place = shop.place('database', 'new')
  await expect(shop.tenants.move('acme', place, { onProgress })).rejects.toThrow('may still be fenced')
  expect(await shop.tenancy.run('acme', () => 'admitted')).toBe('admitted')
  expect(readdirSync(shop.folder).sort()).toEqual(['drizzle', 'tenants.json'])

  await allow(true)
  await shop.tenants.move('acme', place)
  await shop.run('acme', ORDER(3))
  expect(await totals(shop)).toEqual([1, 2, 3])
})
