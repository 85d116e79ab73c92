import { readFileSync, writeFileSync } from 'node:fs'
import postgres from 'postgres'
import { expect, it, onTestFinished, vi } from 'vitest'
import { column } from '../deployment.js'
import { at, createShop } from './shop.js'

export const FENCED = { code: 'TN001' }
export const ORDER = (total) => `insert into orders (customer, total) select id, ${total} from customers`
export const totals = async (shop, id = 'acme') =>
  column(await shop.run(id, 'select total::int from orders order by 1'))

/** A connection as release 0.1 would use it, which never hears of a move. Under `database` it names no tenant. */
export function oldProcess(shop, isolation, database, id = 'acme') {
  const sql = postgres(shop.url(database, shop.app), { max: 1 })
  onTestFinished(() => sql.end({ timeout: 0 }))
  const settings = {
    database: '',
    schema: `set local tenantry.tenant_id = '${id}'; set local search_path = tenant_${id};`,
    row: `set local tenantry.tenant_id = '${id}';`,
  }[isolation]
  return {
    sql,
    begin: (mode = '') => sql.unsafe(`begin ${mode}; ${settings}`),
    send: (text) => sql.unsafe(`${settings} ${text}`),
  }
}

export async function untilWaiting(shop, database, kind = 'advisory') {
  const waiting = `select pg_sleep(0.01) union all select null from pg_locks where locktype = '${kind}' and not granted
    and database = (select oid from pg_database where datname = current_database())`
  while ((await shop.sql(database, waiting)).length < 2);
}

export function moveMatrices(tier) {
  it.each(tier(['switch'], ['fence']))('is undone at holdMs although onProgress hangs at "%s"', async (step) => {
    const shop = await createShop()
    await shop.stock('acme', 'schema', 'old')
    // The time is up when the step has begun, however long the machine takes to get there.
    const holdMs = 77_777
    const timers = vi.spyOn(globalThis, 'setTimeout')
    onTestFinished(() => timers.mockRestore())
    const onProgress = at(
      step,
      () => new Promise(() => timers.mock.calls.findLast(([, ms]) => ms > holdMs - 15_000 && ms <= holdMs)[0]()),
    )
    await expect(shop.tenants.move('acme', { schemaName: 'new' }, { holdMs, onProgress })).rejects.toThrow(
      'holdMs of 77777',
    )
    await shop.run('acme', ORDER(3))
  })

  it.each(tier(['schema'], ['database', 'row']))(
    'moves back to an old copy under %s isolation, which stays fenced until the switch',
    async (isolation) => {
      const shop = await createShop()
      await shop.stock('acme', isolation, 'old')
      const stale = oldProcess(shop, isolation, 'old')
      await shop.tenants.move('acme', shop.place('schema', 'new'))
      await shop.run('acme', 'delete from orders where total = 1')
      shop.addMigration('0001_more', 'alter table orders add note text; update orders set total = total * 10')
      expect((await shop.tenancy.migrate()).ok).toBe(true)

      const onProgress = at('switch', () => stale.send(ORDER(9)).catch((error) => error))
      await shop.tenants.move('acme', shop.place(isolation, 'old'), { onProgress })
      expect(await onProgress.outcome()).toMatchObject(FENCED)
      await shop.run('acme', ORDER(30))
      expect(await totals(shop)).toEqual([20, 30])
      await expect(oldProcess(shop, 'schema', 'new').send(ORDER(9))).rejects.toMatchObject(FENCED)
    },
  )

  it.each(tier(['row'], ['schema']))(
    'keeps a second move and a migration out while it moves a %s tenant',
    async (isolation) => {
      const shop = await createShop()
      await shop.stock('acme', isolation, 'old')
      let migrated
      const onProgress = at('compare', async () => {
        const second = await shop.tenants.move('acme', shop.place('database', 'third')).catch((error) => error)
        shop.addMigration('0001_more', 'alter table orders add note text')
        migrated = shop.tenancy.migrate()
        await untilWaiting(shop, 'old')
        return second
      })
      await shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
      expect((await onProgress.outcome()).message).toContain('Another move, import or drop of tenant "acme" is running')
      // It set out for the old place, so it must not report that the tenant is migrated.
      expect(await migrated).toMatchObject({ ok: false, targets: [{ error: expect.stringContaining('moved') }] })
      await expect(shop.tenants.move('acme', shop.place('database', 'third'))).rejects.toThrow(
        'lacks the migration "0001_more"',
      )
      expect(await shop.tenancy.migrate()).toMatchObject({ ok: true, targets: [{ applied: ['0001_more'] }] })
    },
  )

  it.each(tier(['row'], ['database', 'schema']))('serves no stale row from an old copy under %s', async (isolation) => {
    const shop = await createShop()
    await shop.stock('acme', isolation, 'old')
    await shop.stock('globex', isolation, isolation === 'database' ? 'globex' : 'old')
    const backup = readFileSync(shop.config)
    await shop.tenants.move('acme', shop.place('database', 'new'))
    await shop.run('acme', ORDER(3))

    writeFileSync(shop.config, backup)
    await shop.tenancy.reload()
    const inUnit = () =>
      shop.tenancy.run('acme', ({ cradle }) => cradle.db.transaction((tx) => tx.execute('table orders')))
    const outcomes = await Promise.allSettled([totals(shop), inUnit(), totals(shop)])
    const refusal = { reason: { code: 'TENANT_UNAVAILABLE', message: expect.stringContaining('has been moved') } }
    expect(outcomes).toMatchObject([refusal, refusal, refusal])
    expect(await shop.run('globex', 'table orders')).toHaveLength(2)

    await shop.tenants.move('acme', shop.place('database', 'new'))
    expect(await totals(shop)).toEqual([1, 2, 3])
  })
}
