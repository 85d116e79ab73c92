import { execFile } from 'node:child_process'
import { rmSync } from 'node:fs'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { bundled } from '../../support/bundle.js'
import { asSuperuser, asTenant, column } from '../deployment.js'
import { findings, ORDER } from './commands-matrices.js'
import { at, createShop } from './shop.js'

const totals = async (shop, id) => column(await shop.run(id, 'select total::int from orders order by 1'))
const scratches = (shop) =>
  asSuperuser(
    'postgres',
    `select from pg_database where datname ~ '^tenantry_import' and datdba = '${shop.owner.name}'::regrole`,
  )

/** A tenant that has changed since its export, and a neighbour. */
async function changedShop(isolation) {
  const shop = await createShop()
  await shop.stock('acme', isolation, 'all', { name: 'Acme', hosts: ['acme.test'], settings: { plan: 'pro' } })
  await shop.stock('globex', isolation, isolation === 'database' ? 'globex' : 'all')
  await shop.tenants.export('acme', shop.exported)
  const exported = await shop.contents('acme')
  await shop.run('acme', `${ORDER(9)} returning 1`)
  await shop.run('acme', `delete from orders where total = 1`)
  return { shop, exported }
}

async function killedAt(shop, step) {
  const script = bundled(new URL('./killed-restore.ts', import.meta.url))
  const ended = promisify(execFile)(process.execPath, [script, shop.config, shop.exported, step])
  await expect(ended).rejects.toMatchObject({ signal: 'SIGKILL' })
  // Or the next request would wait for the hold to lapse.
  if (step !== 'switch') rmSync(`${shop.config}.holds`, { force: true })
}

export function restoreMatrices(tier) {
  it.each(tier(['row'], ['database', 'schema']))(
    'restores a %s tenant alone, while its requests wait, and then from an older migration',
    async (isolation) => {
      const { shop, exported } = await changedShop(isolation)
      const [record, neighbour] = [await shop.tenants.get('acme'), await shop.contents('globex')]
      const lastId = (await shop.run('acme', 'select max(id) from orders'))[0].max
      const other = await shop.open()
      let waiting
      const onProgress = at('compare', async () => {
        waiting = asTenant(other, 'acme', `${ORDER(3)} returning id`)
        await shop.run('globex', 'update customers set name = name')
      })
      const result = await shop.tenants.restore('acme', shop.exported, { onProgress })
      expect(result).toEqual({ rows: 5, heldMs: expect.any(Number), warnings: [] })
      await onProgress.outcome()
      // No number is given twice.
      expect((await waiting)[0].id).toBeGreaterThan(lastId)
      expect(await totals(shop, 'acme')).toEqual([1, 2, 3])
      expect(await shop.contents('acme')).toEqual(expect.arrayContaining(exported))
      expect([await shop.tenants.get('acme'), await shop.contents('globex')]).toEqual([record, neighbour])

      shop.addMigration('0001_more', 'alter table orders add note text; update orders set total = total * 10')
      await shop.tenancy.migrate()
      await shop.tenants.restore('acme', shop.exported)
      expect([await totals(shop, 'acme'), await totals(shop, 'globex')]).toEqual([
        [10, 20],
        [10, 20],
      ])
      expect(await scratches(shop)).toEqual([])
      expect(await shop.sql('all', `select from pg_trigger where pg_get_triggerdef(oid) ~ 'tenantry'`)).toEqual([])
    },
  )

  it.each(tier([], ['row', 'database']))(
    'leaves a %s tenant serving all its old rows or all the new, wherever its restore is killed',
    async (isolation) => {
      const { shop, exported } = await changedShop(isolation)
      const before = await shop.contents('acme')
      const steps = isolation === 'row' ? ['check', 'hold', 'fence', 'copy', 'compare', 'switch'] : ['compare']
      for (const step of [...steps, 'release']) {
        await killedAt(shop, step)
        await shop.run('acme', 'update customers set name = name')
        expect(await shop.contents('acme'), step).toEqual(step === 'release' ? exported : before)
      }
      expect(await findings(shop)).toEqual([])

      shop.addMigration('0001_more', 'alter table orders add note text')
      await shop.tenancy.migrate()
      await killedAt(shop, 'hold')
      expect(await scratches(shop)).toHaveLength(1)
      await shop.tenants.remove('acme', { drop: true })
      expect(await scratches(shop)).toEqual([])
    },
  )
}
