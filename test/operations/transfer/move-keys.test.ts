import { expect, it } from 'vitest'
import { at, createShop } from './shop.js'

it('finds a changed row through its index, whatever the type or the collation of the key', async () => {
  const shop = await createShop(`
    create type kind as enum ('a'); create domain sort as kind;
    create table sorted (id text collate "POSIX", sort sort, n int, primary key (id, sort));
    create table parents (id text collate "POSIX" primary key); insert into parents values ('a');
    create table children (id text collate "C" references parents on delete cascade); insert into children values ('a');
    create table named (id text primary key, n int)`)
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.run('acme', `insert into sorted values ('a', 'a', 1)`)
  await shop.run('acme', 'insert into named select md5(n::text), n from generate_series(1, 2000) as n')
  const onProgress = at('fence', async () => {
    await shop.run('acme', 'update sorted set n = 2')
    await shop.run('acme', 'delete from parents')
    await shop.run('acme', 'update named set n = 0 where n <= 100')
  })
  await shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
  expect(await shop.run('acme', 'select n from sorted')).toEqual([{ n: 2 }])
  expect(await shop.run('acme', 'table children')).toEqual([])

  // A session reports its counts when it ends.
  await shop.tenancy.close()
  const counts = `select n_tup_upd::int as updated, (seq_tup_read + idx_tup_fetch)::int as read
    from pg_stat_user_tables where relname = 'named'`
  await expect.poll(() => shop.sql('new', counts)).toMatchObject([{ updated: 100 }])
  const [{ read }] = await shop.sql('new', counts)
  expect(read).toBeLessThan(20 * 2000)
})
