import { readFileSync, writeFileSync } from 'node:fs'
import { expect, it, vi } from 'vitest'
import { useTimings } from '../../support/timings.js'
import { column, hasDatabase, query } from '../deployment.js'
import { firstTier } from '../tiers.js'
import { FENCED, moveMatrices, ORDER, oldProcess, totals, untilWaiting } from './move-matrices.js'
import { at, createShop, ISOLATIONS, shopFor } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

it.each(ISOLATIONS)(
  'under %s isolation, a transaction that is open at the fence is in the copy or fails, and no later write gets in',
  async (isolation) => {
    const shop = await createShop()
    useTimings({ moveWritersMs: 30_000 })
    await shop.stock('acme', isolation, 'old')
    await shop.stock('globex', isolation, isolation === 'database' ? 'globex' : 'old')
    const [writer, reader, late] = [1, 2, 3].map(() => oldProcess(shop, isolation, 'old'))
    const asAcme = `set local tenantry.tenant_id = 'acme'`
    let committed
    const atFence = at('fence', async () => {
      await writer.begin()
      await writer.sql.unsafe(`${asAcme}; ${ORDER(3)}`)
      await reader.begin('isolation level repeatable read')
      await reader.sql`select from orders`
      committed = untilWaiting(shop, 'old').then(async () => {
        await expect(late.send(ORDER(9))).rejects.toMatchObject(FENCED)
        await shop.run('globex', ORDER(3))
        await writer.sql.unsafe(`${ORDER(4)}; commit`)
      })
    })

    const atRelease = at('release', () =>
      reader.sql.unsafe(ORDER(5)).catch((error) => reader.sql`rollback`.then(() => error)),
    )
    const onProgress = (progress) => atFence(progress) ?? atRelease(progress)

    const moved = await shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
    await committed
    expect(moved).toEqual({ rows: 9, heldMs: expect.any(Number), warnings: [] })
    expect(await atRelease.outcome()).toMatchObject(FENCED)
    for (const write of [ORDER(6), 'update orders set total = 0 where false', 'delete from audit where false']) {
      await expect(late.send(write)).rejects.toMatchObject(FENCED)
    }
    await shop.run('acme', ORDER(7))
    await shop.run('globex', ORDER(7))
    expect(await totals(shop)).toEqual([1, 2, 3, 4, 7])
    expect(await totals(shop, 'globex')).toEqual([1, 2, 3, 7])
  },
)

it('undoes a move that passes holdMs, fails or is stopped, and leaves nothing of it', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'old')
  const writer = oldProcess(shop, 'row', 'old')
  const move = (options) => shop.tenants.move('acme', shop.place('database', 'new'), options)
  const open = at('fence', () => writer.begin().then(() => writer.sql.unsafe(ORDER(3))))
  const stuck = move({ holdMs: 1500, onProgress: open })
  await expect(stuck).rejects.toThrow(/holdMs of 1500.*a transaction of the tenant/)
  await open.outcome()
  await writer.sql`commit`

  const stop = new AbortController()
  await expect(
    move({ signal: stop.signal, onProgress: at('copy', () => stop.abort(new Error('enough'))) }),
  ).rejects.toThrow(/^enough$/)
  const cut = at('compare', () =>
    shop.sql('old', `select pg_terminate_backend(pid) from pg_stat_activity where datname = '${shop.name('new')}'`),
  )
  await expect(move({ onProgress: cut })).rejects.toThrow('was not moved')

  await writer.send(ORDER(4))
  expect(await totals(shop)).toEqual([1, 2, 3, 4])
  expect(await hasDatabase(shop.name('new'))).toBe(false)
  const traces = `select from pg_trigger where tgname ~ 'tenantry' union all select from pg_class where relname ~ 'tenantry_copy'`
  expect(await shop.sql('old', traces)).toEqual([])
})

it('moves between a schema and the shared rows of one database', async () => {
  const shop = await createShop(shopFor)
  await shop.stock('acme', 'row', 'both')
  await shop.stock('globex', 'row', 'both')
  for (const [index, isolation] of ['schema', 'row', 'schema'].entries()) {
    await shop.tenants.move('acme', { isolation })
    await shop.run('acme', ORDER(3 + index))
  }
  expect([await totals(shop), await totals(shop, 'globex')]).toEqual([
    [1, 2, 3, 4, 5],
    [1, 2],
  ])
})

it('never copies from an old copy that a restored record leads to, and corrects the record with the same move', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const backup = readFileSync(shop.config)
  await shop.tenants.move('acme', shop.place('row', 'new'))
  await shop.run('acme', ORDER(3))
  await expect(shop.tenants.update('acme', shop.place('database', 'old'))).rejects.toThrow('old or unfinished copy')

  writeFileSync(shop.config, backup)
  await shop.tenancy.reload()
  await expect(shop.tenants.move('acme', shop.place('schema', 'third'))).rejects.toThrow('leads to an old, fenced copy')
  await expect(shop.tenants.move('acme', {})).rejects.toThrow('leads to an old, fenced copy')
  await expect(shop.tenants.export('acme', shop.exported)).rejects.toThrow('leads to an old, fenced copy')
  expect(await shop.tenants.move('acme', shop.place('row', 'new'))).toMatchObject({ rows: 0 })
  expect(await totals(shop)).toEqual([1, 2, 3])
})

it('carries a tenant whose earlier ledger had another name, and leaves that ledger behind', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  await query(
    shop.url('old'),
    `create table history (id serial, hash text); insert into history (hash) values ('a'); comment on table history is 'tenantry: former ledger'`,
  )
  await shop.tenants.move('acme', shop.place('schema', 'new'))
  expect(await totals(shop)).toEqual([1, 2])
})

it('refuses a place that is taken, holds data, or is where the tenant lies, and a dry run changes nothing', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  await shop.stock('globex', 'database', 'globex')
  const move = (place, options?) => shop.tenants.move('acme', place, options)
  await expect(move(shop.place('database', 'globex'))).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  await expect(move({ name: 'Acme' })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  await expect(move({}, { holdMs: '5' })).rejects.toMatchObject({ code: 'CONFIG_INVALID' })
  await expect(move({ isolation: 'schema' })).rejects.toThrow('is where its data lies already')
  await shop.tenants.remove('globex')
  await expect(move(shop.place('database', 'globex'))).rejects.toThrow('holds data of a tenant "globex"')
  await shop.tenants.create({ id: 'initech', ...shop.place('schema', 'schemas') })
  await query(shop.url('schemas'), 'create schema mine; create table mine.notes (n int)')
  const mine = { ...shop.place('schema', 'schemas'), schemaName: 'mine' }
  for (const dryRun of [true, false]) await expect(move(mine, { dryRun })).rejects.toThrow('already holds tables')

  const estimate = await move(shop.place('row', 'new'), { dryRun: true })
  expect(estimate.rows).toBe(5)
  expect(estimate.heldMs).toBeGreaterThan(0)
  expect(await hasDatabase(shop.name('new'))).toBe(false)

  await shop.tenants.update('acme', { databases: { replica: shop.url('old', shop.app) } })
  await expect(move(shop.place('database', 'new'))).rejects.toThrow('also has "replica"')
  expect(await shop.sql('schemas', 'table mine.notes')).toEqual([])
})

it("moves away and back when the policies are for the application's role alone", async () => {
  const shop = await createShop(shopFor)
  await shop.stock('acme', 'row', 'old')
  await shop.stock('globex', 'row', 'old')
  await shop.tenants.move('acme', shop.place('database', 'new'))
  await shop.run('acme', ORDER(3))
  await shop.tenants.move('acme', shop.place('row', 'old'))
  expect([await totals(shop), await totals(shop, 'globex')]).toEqual([
    [1, 2, 3],
    [1, 2],
  ])
  expect(column(await shop.sql('old', 'select polname from pg_policy'))).toEqual(['own', 'own', 'own'])
})

it('lets other tenants through while it waits for a table that one of them holds', async () => {
  const shop = await createShop()
  for (const id of ['acme', 'globex', 'initech']) await shop.stock(id, 'row', 'old')
  const slow = oldProcess(shop, 'row', 'old', 'globex')
  await slow.begin()
  await slow.sql.unsafe(ORDER(3))
  const onProgress = at('hold', () => {})
  const moved = shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
  await untilWaiting(shop, 'old', 'relation')
  // These queue behind the mover's wait, which would otherwise last as long as the slow transaction.
  await Promise.all(['acme', 'initech'].map((id) => shop.run(id, ORDER(3))))
  expect(onProgress.outcome()).toBeUndefined()
  await slow.sql`commit`
  await moved
  expect(await totals(shop)).toEqual([1, 2, 3])
})

it('lets an old copy serve again when it is adopted', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'old')
  await shop.tenants.move('acme', shop.place('row', 'new'))
  await shop.tenants.remove('acme')
  const input = { id: 'acme', ...shop.place('schema', 'old') }
  await expect(shop.tenants.create(input)).rejects.toThrow('already holds')
  await shop.tenants.create(input, { adopt: true })
  await shop.run('acme', ORDER(3))
  expect(await totals(shop)).toEqual([1, 2, 3])
})

moveMatrices(firstTier)
