import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { createServer } from 'node:net'
import { sql } from 'drizzle-orm'
import { expect, it, onTestFinished } from 'vitest'
import { command, json } from '../cli/command.js'
import { as, makeApp } from '../support/app.js'
import { useTimings } from '../support/timings.js'
import { column, hold, PASSWORD } from './deployment.js'
import { createShop, ISOLATIONS } from './transfer/shop.js'

/** A tenant of each isolation, named after it, that has had one file of two. `ahead` has had both. */
async function rollingOut() {
  const shop = await createShop()
  for (const isolation of ISOLATIONS) await shop.stock(isolation, isolation, isolation)
  shop.addMigration('0001_note', 'alter table orders add column note text')
  await shop.tenants.create({ id: 'ahead', ...shop.place('schema', 'schema') })
  return shop
}

it('says where each tenant is, what it lacks and how large it is, also while a migration locks its table', async () => {
  const shop = await rollingOut()
  const server = new URL(shop.url('row')).host
  const [tables] = column(
    await shop.sql(
      'schema',
      `select sum(pg_total_relation_size(oid))::int from pg_class
      where relnamespace = 'tenant_schema'::regnamespace and relkind in ('r', 'S')`,
    ),
  )
  const migration = await hold(shop.name('schema'), 'begin; lock table tenant_ahead.orders')
  const behind = { status: 'active', server, schema: null, migration: '0000_shop', pending: ['0001_note'] }
  const states = await shop.tenants.status()
  await migration.release()
  expect(states).toEqual([
    { ...behind, id: 'database', isolation: 'database', database: shop.name('database'), bytes: expect.any(Number) },
    {
      ...behind,
      id: 'schema',
      isolation: 'schema',
      database: shop.name('schema'),
      schema: 'tenant_schema',
      bytes: tables,
    },
    { ...behind, id: 'row', isolation: 'row', database: shop.name('row'), bytes: null },
    expect.objectContaining({ id: 'ahead', migration: '0001_note', pending: [] }),
  ])
  expect(states[0].bytes).toBeGreaterThan(5e6)

  const { code, tenants } = await json(shop, ['status', '--behind'])
  expect([code, tenants.map(({ id }) => id)]).toEqual([0, ISOLATIONS])
  const { stdout } = await command(shop, ['status'])
  expect(stdout).toMatch(/^schema +active +schema +\S+ \(tenant_schema\) +0000_shop +1 +\d+ kB$/m)
  expect(stdout).toMatch(/\n4 tenants: 1 current, 3 behind\. Run: tenantry migrate\n$/)
})

it('fails only the tenants of a server that does not answer, and reads 500 schemas in a few queries', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'one')
  const sockets = []
  const silent = createServer((socket) => sockets.push(socket.on('error', () => {})))
  await new Promise((resolve) => silent.listen(0, '127.0.0.1', resolve))
  onTestFinished(() => void [silent.close(), ...sockets.map((socket) => socket.destroy())])
  const lost = Array.from({ length: 20 }, (_, index) => ({
    id: `lost${index}`,
    connectionString: `postgres://app:${PASSWORD}@127.0.0.1:${silent.address().port}/lost${index}`,
  }))
  const ids = ['acme', ...Array.from({ length: 499 }, (_, index) => `t${index}`)]
  shop.write([...ids.map((id) => ({ id, ...shop.place('schema', 'one') })), ...lost], {
    pool: { acquireTimeoutMs: 1500 },
  })

  let queries = 0
  const count = () => queries++
  subscribe('tracing:postgres:query:start', count)
  const { code, stdout } = await command(shop, ['status']).finally(() =>
    unsubscribe('tracing:postgres:query:start', count),
  )
  expect([code, stdout.match(/^failed /gm).length]).toEqual([1, 1])
  expect(stdout).toContain('520 tenants: 1 current, 499 behind, 20 not read.')
  expect(stdout).not.toContain(PASSWORD)
  expect(queries).toBeGreaterThan(0)
  expect(queries).toBeLessThanOrEqual(8)
  expect(sockets.length).toBeLessThan(lost.length)
})

it('answers 503 for a tenant that is behind, names its files once, and leaves other errors as they are', async () => {
  useTimings({ behindLookEveryMs: 0 })
  const shop = await rollingOut()
  const app = await makeApp({ config: shop.config, identifyBy: [({ hostname }) => hostname.split('.')[0]] })
  const select = ({ diScope, params }) => diScope.cradle.db.execute(sql`select ${sql.raw(params.column)} from orders`)
  app.get('/:column', select)
  app.post('/:column', { config: { unitOfWork: true } }, select)
  const statusOf = async (id, url, method = 'GET') => (await app.inject({ method, url, headers: as(id) })).statusCode
  const logged = () => app.lines.filter(({ pending }) => pending).map(({ tenantId, pending }) => [tenantId, pending])

  for (const id of ISOLATIONS) {
    expect([await statusOf(id, '/note'), await statusOf(id, '/note', 'POST')]).toEqual([503, 503])
    expect(await statusOf(id, '/total')).toBe(200)
  }
  expect(logged()).toEqual(ISOLATIONS.map((id) => [id, ['0001_note']]))
  const caught = await app.tenancy
    .run('row', (diScope) => select({ diScope, params: { column: 'note' } }))
    .catch((e) => e)
  expect([caught.constructor.name, caught.cause.code]).toEqual(['DrizzleQueryError', '42703'])
  expect(await statusOf('ahead', '/misspelt')).toBe(500)

  await shop.tenancy.migrate()
  expect([await statusOf('row', '/note'), await statusOf('row', '/misspelt')]).toEqual([200, 500])
})
