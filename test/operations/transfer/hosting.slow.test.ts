import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { asSuperuser, column, query } from '../deployment.js'
import { at, createShop, SHOP } from './shop.js'

vi.setConfig({ testTimeout: 120_000 })

describe.skipIf(lacksPgBouncer('transfers through a pooler'))('through PgBouncer', () => {
  it('a tenant is exported, imported and moved, and nothing stays on a connection', async () => {
    const bouncer = await startPgBouncer(sharedServer().url)
    onTestFinished(bouncer.stop)
    const shop = await createShop()
    const pooled = (isolation) => ({ isolation, connectionString: bouncer.through(shop.url('all')) })
    await shop.stock('acme', 'row', 'all', { ...pooled('row'), adminConnectionString: undefined })
    await shop.tenants.export('acme', shop.exported)
    await shop.tenants.import({ id: 'copy', ...pooled('row') }, shop.exported)
    await shop.tenants.move('acme', pooled('schema'))
    await shop.tenants.move('acme', pooled('row'))
    expect(await shop.contents('acme')).toEqual(await shop.contents('copy'))
    const left = `select name from pg_settings where source = 'session' and name !~ 'encoding|DateStyle|TimeZone|conforming|application'
      union all select locktype from pg_locks where locktype = 'advisory'
        and database = (select oid from pg_database where datname = current_database())`
    expect(await query(pooled('row').connectionString, left)).toEqual([])
  })
})

it('keeps the other row tenants serving when one role owns the tables and serves them', async () => {
  const shop = await createShop()
  const keys = { connectionString: shop.url('rows'), adminConnectionString: undefined }
  for (const id of ['acme', 'globex']) await shop.stock(id, 'row', 'rows', keys)
  // A process that starts now checks the tables with the fence and its mark in place.
  const serves = async () => (await shop.open()).run('globex', ({ cradle }) => cradle.db.execute('table orders'))
  const onProgress = at('compare', serves)
  await shop.tenants.move('acme', { isolation: 'schema' }, { onProgress })
  expect(await onProgress.outcome()).toHaveLength(2)
  expect(await serves()).toHaveLength(2)
  expect(await shop.contents('acme')).toHaveLength(5)
})

it("copies between encodings, under a role's timeouts, and in many chunks", async () => {
  const columns = Array.from(
    { length: 120 },
    (_, index) => `c${index} text collate "${index % 2 ? 'C' : 'POSIX'}" default 'é'`,
  )
  const shop = await createShop(`${SHOP} create table wide (${columns})`)
  await query(
    shop.url('').replace(/[^/]*$/, 'postgres'),
    `create database ${shop.name('latin')} encoding latin1 template template0`,
  )
  await shop.stock('acme', 'database', 'latin')
  await shop.run('acme', 'insert into wide select from generate_series(1, 10000)')
  await asSuperuser('postgres', `alter role ${shop.owner.name} set idle_in_transaction_session_timeout = '2s'`)
  const seen = []
  const onProgress = async ({ step, table, bytes }) => {
    if (table === 'wide') seen.push(bytes)
    if (step === 'compare') await asSuperuser('postgres', 'select pg_sleep(2.2)')
  }
  await shop.tenants.move('acme', shop.place('schema', 'utf'), { onProgress, holdMs: 100_000 })
  expect(column(await shop.run('acme', 'select count(*) || min(c119) from wide'))).toEqual(['10000é'])
  expect(new Set(seen).size).toBeGreaterThan(3)

  await shop.run('acme', `insert into wide (c0) values ('漢')`)
  await expect(shop.tenants.move('acme', shop.place('database', 'latin'))).rejects.toThrow(/"wide".*LATIN1/)
})

it('has the rows on disk before the switch, on a server that does not wait for its commits', async () => {
  const shop = await createShop(`create table probe (n int check (current_setting('synchronous_commit') <> 'off'))`)
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.run('acme', 'insert into probe values (1)')
  await asSuperuser('postgres', `alter role ${shop.owner.name} set synchronous_commit = off`)
  expect(await shop.tenants.move('acme', shop.place('database', 'new'))).toMatchObject({ rows: 1 })
})
