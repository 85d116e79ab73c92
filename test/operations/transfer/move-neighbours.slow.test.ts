import { expect, it } from 'vitest'
import { asSuperuser, column } from '../deployment.js'
import { at, createShop, policy, TENANT_COLUMN } from './shop.js'

const SWAP = [`'x' where id = 1`, `'a' where id = 2`, `'b' where id = 1`].map(
  (to) => `update common.users set email = ${to}`,
)

/** Moves acme beside globex, where its rows fill an empty shared table. Both write before the last round. */
async function moveBeside(theirs, ours) {
  const statements = [
    'create schema common',
    'create table common.users (id int primary key, email text unique)',
    `create table visits (${TENANT_COLUMN}, who int references common.users on delete cascade); ${policy('visits')}`,
  ]
  const shop = await createShop(statements.join(';--> statement-breakpoint\n'))
  const place = { ...shop.place('schema', 'new'), sharedSchemas: ['common'] }
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.tenants.create({ id: 'globex', ...place })
  await shop.run('acme', `insert into common.users values (1, 'a'), (2, 'b')`)
  await shop.run('acme', 'insert into visits (who) values (1)')
  const onProgress = at('fence', async () => {
    await shop.run('globex', theirs)
    for (const text of ours) await shop.run('acme', text)
  })
  const outcome = await shop.tenants.move('acme', place, { onProgress }).catch((error) => error)
  return { outcome, read: async (id, text) => column(await shop.run(id, text)) }
}

it('carries changes to a shared table that the move has filled', async () => {
  const { outcome, read } = await moveBeside('table common.users', SWAP)
  expect(outcome).toMatchObject({ rows: 3 })
  expect(await read('globex', 'select email from common.users order by id')).toEqual(['b', 'a'])
})

it("lets no cascade from that table reach a neighbour's row", async () => {
  const { outcome, read } = await moveBeside('insert into visits (who) values (1)', SWAP)
  expect(await read('globex', 'select who from visits')).toEqual([1])
  expect(outcome.message).toContain('would also change other rows of tenant_globex.visits')
})

it("writes over no neighbour's row in that table", async () => {
  const insert = (email) => `insert into common.users values (3, '${email}')`
  const { outcome, read } = await moveBeside(insert('theirs'), [insert('ours')])
  expect(await read('globex', 'select email from common.users where id = 3')).toEqual(['theirs'])
  expect(outcome.message).toContain('another tenant wrote to it during the move')
})

it('moves into a database in which the role may make no temporary table', async () => {
  const shop = await createShop()
  await shop.stock('acme', 'database', 'old')
  const database = `database ${shop.name('new')}`
  await asSuperuser('postgres', `create ${database}`)
  await shop.sql('new', `revoke temp on ${database} from public; grant create on ${database} to ${shop.owner.name}`)
  const onProgress = at('fence', () => shop.run('acme', 'update orders set total = 7'))
  await shop.tenants.move('acme', shop.place('schema', 'new'), { onProgress })
  expect(column(await shop.run('acme', 'select total::int from orders'))).toEqual([7, 7])
  expect(await shop.sql('new', `select from pg_class where relname ~ 'tenantry_(sent|work)'`)).toEqual([])
})

it("does not report success with an enum's old label, after it was renamed during the move", async () => {
  const shop = await createShop(`create type mood as enum ('sad'); create table moods (mood mood)`)
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.run('acme', `insert into moods values ('sad')`)
  const onProgress = at('fence', () => shop.sql('old', `alter type mood rename value 'sad' to 'glad'`))
  await expect(shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })).rejects.toThrow('glad')
  expect(column(await shop.run('acme', 'table moods'))).toEqual(['glad'])
})

it('computes a materialized view that was first filled during the move', async () => {
  const shop = await createShop(
    `create table moods (n int); create materialized view total as select sum(n)::int from moods with no data`,
  )
  await shop.tenants.create({ id: 'acme', ...shop.place('database', 'old') })
  await shop.run('acme', 'insert into moods values (1), (2)')
  const onProgress = at('fence', () => shop.sql('old', 'refresh materialized view total'))
  await shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
  expect(column(await shop.sql('new', 'table total'))).toEqual([3])
})
