import { execFile } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { json, paste } from '../../cli/command.js'
import { bundled } from '../../support/bundle.js'
import { asTenant, column } from '../deployment.js'
import { createShop, ISOLATIONS } from './shop.js'

export const ORDER = (total) => `insert into orders (customer, total) select id, ${total} from customers`

export const flagsOf = ({ isolation, connectionString, adminConnectionString }) => [
  ...['--isolation', isolation, '--connection-string', connectionString],
  ...['--admin-connection-string', adminConnectionString],
]

export const findings = async (shop) =>
  (await json(shop, ['doctor'])).findings.filter(({ check }) => ['leftovers', 'move'].includes(check))

/** Moves acme in a process of its own, which is killed as the step begins. */
export async function killedAt(shop, step, place) {
  const script = bundled(new URL('./killed-move.ts', import.meta.url))
  const ended = promisify(execFile)(process.execPath, [script, shop.config, JSON.stringify(place), step])
  await expect(ended).rejects.toMatchObject({ signal: 'SIGKILL' })
  await shop.tenancy.reload()
}

export function killedMoveMatrices(tier) {
  it.each([
    { steps: tier(['copy', 'switch'], ['build', 'copy', 'compare', 'catch-up', 'hold', 'fence', 'switch', 'release']) },
  ])(
    'has the tenant in exactly one place when the mover is killed at any of $steps, and the same command finishes',
    async ({ steps }) => {
      const shop = await createShop()
      await shop.stock('acme', 'database', 'database')
      const expected = [1, 2]
      for (const [index, step] of steps.entries()) {
        // From the third on, each goes back to an old copy.
        const [from, to] = [index, index + 1].map((stop) => ISOLATIONS[stop % 3])
        const place = shop.place(to, to)
        await killedAt(shop, step, place)
        expect((await shop.tenants.get('acme')).isolation).toBe(step === 'release' ? to : from)

        expect(await json(shop, ['move', 'acme', ...flagsOf(place)]), step).toMatchObject({ code: 0 })
        await shop.tenancy.reload()
        expect((await shop.tenants.get('acme')).isolation).toBe(to)
        expected.push(index + 3)
        await shop.run('acme', ORDER(index + 3))
        expect(column(await shop.run('acme', 'select total::int from orders order by 1'))).toEqual(expected)
        const atOldPlace = `set tenantry.tenant_id = 'acme'; set search_path = tenant_acme, public; ${ORDER(0)}`
        await expect(shop.sql(from, atOldPlace)).rejects.toMatchObject({ code: 'TN001' })
      }
    },
    240_000,
  )

  it.each(tier(['schema'], ['database', 'row']))(
    'keeps the writes since a switch from %s isolation when the mover was killed there and the record is restored',
    async (isolation) => {
      const shop = await createShop()
      await shop.stock('acme', isolation, 'old')
      const backup = readFileSync(shop.config)
      const place = shop.place('database', 'new')
      await killedAt(shop, 'release', place)
      await shop.run('acme', ORDER(3))
      writeFileSync(shop.config, backup)
      await shop.tenancy.reload()

      await expect(shop.tenants.move('acme', {})).rejects.toThrow('leads to an old, fenced copy')
      const [move, newest] = await findings(shop)
      expect(move).toMatchObject({ severity: 'error', fix: expect.stringContaining('same move') })
      expect(await paste(shop, newest.fix)).toMatchObject({ code: 1, stderr: expect.stringContaining('an old copy') })
      expect(await shop.tenants.move('acme', place)).toMatchObject({ rows: 0 })
      expect(column(await shop.run('acme', 'select total::int from orders order by 1'))).toEqual([1, 2, 3])

      writeFileSync(shop.config, backup)
      const restarted = await shop.open()
      await expect(asTenant(restarted, 'acme', 'table orders')).rejects.toMatchObject({ code: 'TENANT_UNAVAILABLE' })
    },
    120_000,
  )
}
