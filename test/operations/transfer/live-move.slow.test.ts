import { setTimeout as sleep } from 'node:timers/promises'
import { expect, it, onTestFinished, vi } from 'vitest'
import { useTimings } from '../../support/timings.js'
import { column, hasDatabase, query } from '../deployment.js'
import { findings, killedAt } from './commands-matrices.js'
import { ORDER, totals } from './move-matrices.js'
import { moveUnderRandomWriters } from './random-writers.js'
import { at, createShop, policy, SHOP, shopFor, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 240_000 })

/** Each of the nine pairs comes once. */
const EVERY_PAIR = 'database database schema schema row row database row schema database'.split(' ')

it.each((process.env.SEED ?? '1').split(','))(
  'holds what the same transactions leave with no move, after a move between each pair of isolations (SEED=%s)',
  (seed) => moveUnderRandomWriters(seed, EVERY_PAIR),
)

const logOf = async (shop) =>
  column(
    await shop.sql('old', `select oid::regclass from pg_class where relname ~ 'tenantry_log' and relkind = 'r'`),
  )[0]
const logged = async (shop) => {
  const name = await logOf(shop)
  return name && (await shop.sql('old', `select from ${name}`)).length
}
const untilLeaseEnds = (shop) =>
  expect
    .poll(() =>
      shop.sql(
        'old',
        `select from pg_locks, pg_database d where classid = x'74656e6c'::int and d.oid = database and datname = current_database()`,
      ),
    )
    .toEqual([])

it('logs nothing more after the mover is killed or falls silent, and the command that doctor gives clears up', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'row', 'old')
  const place = shop.place('database', 'new')
  await killedAt(shop, 'catch-up', place)
  await untilLeaseEnds(shop)
  await shop.run('acme', ORDER(3))
  expect(await logged(shop)).toBe(0)
  expect(await findings(shop)).toMatchObject([
    { problem: expect.stringContaining('log'), fix: 'tenantry move acme' },
    {},
  ])
  await shop.tenants.move('acme', {})
  expect(await logged(shop)).toBeUndefined()
  expect(await shop.sql('old', `select from pg_trigger where tgname ~ 'tenantry'`)).toEqual([])

  useTimings({ moveLeaseMs: 5000 })
  const renewals = vi.spyOn(globalThis, 'setInterval')
  onTestFinished(() => renewals.mockRestore())
  const onProgress = at('hold', async () => {
    await shop.run('acme', ORDER(4))
    const before = await logged(shop)
    // The tables' owner may be the role that serves the neighbours.
    expect(await query(shop.url('old'), `set tenantry.tenant_id = 'globex'; table ${await logOf(shop)}`)).toEqual([])
    clearInterval(renewals.mock.results[renewals.mock.calls.findLastIndex(([, ms]) => ms === 500)].value)
    await untilLeaseEnds(shop)
    await shop.run('acme', ORDER(5))
    return [before, await logged(shop)]
  })
  await expect(shop.tenants.move('acme', place, { onProgress })).rejects.toThrow('its log of changes has a gap')
  expect(await onProgress.outcome()).toEqual([2, 2])
  await shop.tenants.move('acme', place)
  expect(await totals(shop)).toEqual([1, 2, 3, 4, 5])
})

it.each(['database', 'row'])(
  'moves a %s tenant whose long transactions always overlap, and loses none',
  async (isolation) => {
    const shop = await createShop()
    await shop.stock('acme', isolation, 'old')
    let isMoving = true
    let written = 2
    const writing = [0, 1, 2].map(async (index) => {
      await sleep(index * 200)
      while (isMoving) {
        await shop.tenancy.run('acme', ({ cradle }) =>
          cradle.db.transaction((tx) => tx.execute(ORDER(3)).then(() => sleep(600))),
        )
        written++
      }
    })
    await shop.tenants.move('acme', shop.place('schema', 'new')).finally(() => {
      isMoving = false
    })
    await Promise.all(writing)
    expect(await totals(shop)).toHaveLength(written)
  },
)

it('tells a tenant that writes faster than it can catch up, and lets it serve on', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'schema', 'old')
  let rounds = 0
  const steps = new Set()
  // Each round takes longer than the one before, and leaves changes for the next.
  async function onProgress({ step }) {
    steps.add(step)
    if (step === 'compare' || step === 'catch-up') await shop.run('acme', ORDER(3)).then(() => sleep(150 * rounds++))
  }
  const moved = shop.tenants.move('acme', shop.place('database', 'new'), { holdMs: 300, onProgress })
  await expect(moved).rejects.toThrow('writes faster than the move can catch up')
  expect(steps).not.toContain('hold')
  expect(await totals(shop)).toHaveLength(2 + rounds)
  expect([await logged(shop), await hasDatabase(shop.name('new'))]).toEqual([undefined, false])
})

it('carries what fires no trigger or breaks an old rule, and refuses by name what it cannot carry', async () => {
  const shop = await createShop(`${SHOP}
    create table days (${TENANT_COLUMN}, n int primary key, note text) partition by range (n); ${policy('days')}
    create table days_0 partition of days for values from (0) to (10);
    create domain "public".small as int;
    create table legacy (id int primary key, size "public".small, n int, file oid);
    insert into legacy values (1, 100, 0, null);
    alter domain "public".small add constraint is_small check (value < 10) not valid;
    create rule keep as on delete to legacy where old.id = 1 do instead nothing;
    create materialized view spent as select sum(total)::int as total from orders`)
  await shop.stock('acme', 'database', 'old')
  const asOwner = (database, text) => query(shop.url(database), `set tenantry.tenant_id = 'acme'; ${text}`)
  const move = (database, step, fn) =>
    shop.tenants.move('acme', shop.place('database', database), { onProgress: at(step, fn) })

  await move('second', 'hold', () =>
    asOwner(
      'old',
      `alter table orders disable trigger user; ${ORDER(3)}; alter table orders enable trigger user;
      create table days_1 partition of days for values from (10) to (20); insert into days (n) values (5), (15)`,
    ),
  )
  expect(await totals(shop)).toEqual([1, 2, 3])
  expect(column(await shop.run('acme', 'select tableoid::regclass::text from days order by n'))).toEqual([
    'days_0',
    'days_1',
  ])

  await move('third', 'fence', () =>
    asOwner(
      'second',
      `alter table orders disable trigger user; ${ORDER(4)}; update legacy set n = 1; insert into legacy (id) values (2)`,
    ),
  )
  expect(await totals(shop)).toEqual([1, 2, 3, 4])
  expect(column(await shop.run('acme', 'select n from legacy order by id'))).toEqual([1, null])
  expect(await asOwner('third', 'table spent')).toEqual([{ total: 10 }])

  await expect(
    move('fourth', 'fence', () => asOwner('third', 'create table by_hand as select 1 as n')),
  ).rejects.toThrow('"by_hand"')
  await asOwner('third', 'drop table by_hand')
  const upload = `insert into legacy (id, file) values (3, lo_from_bytea(0, 'x'))`
  await expect(move('fourth', 'fence', () => asOwner('third', upload))).rejects.toThrow('large objects')
  expect(await totals(shop)).toEqual([1, 2, 3, 4])
})

it("sets keys aside from a neighbour's, and names a value or a migration that gets in the way at the new place", async () => {
  const shop = await createShop(`${SHOP}
    create table logins (${TENANT_COLUMN}, id serial primary key, email text unique); ${policy('logins')}`)
  await shop.stock('acme', 'database', 'old')
  await shop.stock('globex', 'row', 'new')
  const login = (id, email) => shop.run(id, `insert into logins (email) values ('${email}')`)
  const move = (fn) => shop.tenants.move('acme', shop.place('row', 'new'), { onProgress: at('hold', fn) })
  await login('acme', 'first')

  await expect(move(() => Promise.all([login('globex', 'same'), login('acme', 'same')]))).rejects.toThrow(
    'key "logins_email_key" another tenant already uses',
  )
  await shop.run('acme', `delete from logins where email = 'same'`)
  const migrated = shop.sql.bind(null, 'new')
  const entry = `insert into drizzle.__drizzle_migrations (hash, created_at) values ('later', 99)`
  await expect(move(() => migrated(entry))).rejects.toThrow('A migration ran at the new place')
  await migrated(`delete from drizzle.__drizzle_migrations where hash = 'later'`)

  await move(() => Promise.all([login('globex', 'theirs'), login('acme', 'ours')]))
  const emails = async (id) => column(await shop.run(id, 'select email from logins order by id'))
  expect([await emails('acme'), await emails('globex')]).toEqual([
    ['first', 'ours'],
    ['same', 'theirs'],
  ])
})

it("reads on after a neighbour's export has taken away the policy that lets the owner read", async () => {
  const shop = await createShop(shopFor)
  for (const id of ['acme', 'globex']) await shop.stock(id, 'row', 'old')
  const onProgress = at('fence', async () => {
    await shop.run('acme', 'update orders set total = total + 10')
    await shop.tenants.export('globex', shop.exported)
  })
  await shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
  await onProgress.outcome()
  expect(await totals(shop)).toEqual([11, 12])
})
