import { expect, it, onTestFinished, vi } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../support/pgbouncer.js'
import { createDatabase, sharedServer } from '../support/postgres.js'
import { base, connect, eventually, open, provisioned, startCreate } from './fixtures.js'

const noPooler = lacksPgBouncer('the catalog behind a pool of one')

it.skipIf(noPooler)(
  'creates tenants behind a pool of one, and holds back a rival until the reservation ends',
  async () => {
    const { url } = await createDatabase('catalog')
    const pooler = await startPgBouncer(sharedServer().url, { poolSize: 1 })
    onTestFinished(() => pooler.stop())
    const at = async (connectionString) =>
      (await open({ config: { ...base, catalog: { connectionString } } })).directory
    const [pooled, direct, sql] = [await at(pooler.through(url)), await at(url), connect(url)]
    await Promise.all(['a', 'b'].map((id) => pooled.create({ id }, provisioned)))
    expect(await sql`select from tenantry.reservations`).toHaveLength(0)

    const intervals = vi.spyOn(globalThis, 'setInterval')
    await startCreate(pooled, { id: 'c', hosts: ['shop.test'] })
    const [renew] = intervals.mock.calls.find(([, ms]) => ms === 5000)
    intervals.mockRestore()
    const expire = () => sql`
    update tenantry.reservations set claims = jsonb_set(claims::jsonb, '{-1,at}', to_jsonb(now()))::json`
    const rival = () => direct.create({ id: 'd', hosts: ['shop.test'] }, provisioned)
    await expect(rival()).rejects.toThrow(/being created/)
    await expire()
    await renew()
    await expect(rival()).rejects.toThrow(/being created/)

    await pooled.close()
    await expire()
    await eventually(rival)
    expect((await direct.list()).map(({ id }) => id)).toEqual(['a', 'b', 'd'])
  },
)

it.skipIf(noPooler)('ends the reservations of creates that finish together behind a pooler', async () => {
  const { url } = await createDatabase('catalog')
  const pooler = await startPgBouncer(sharedServer().url, { poolSize: 1 })
  onTestFinished(() => pooler.stop())
  const { directory } = await open({ config: { ...base, catalog: { connectionString: pooler.through(url) } } })
  const sql = connect(url)
  for (let round = 0; round < 25; round++) {
    await Promise.all(['a', 'b', 'c'].map((id) => directory.create({ id: id + round }, provisioned)))
    expect(await sql`select from tenantry.reservations`).toHaveLength(0)
  }
})
