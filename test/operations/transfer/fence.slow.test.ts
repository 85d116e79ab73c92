import { expect, it } from 'vitest'
import { FENCED, oldProcess } from './move-matrices.js'
import { createShop, policy, TENANT_COLUMN } from './shop.js'

it("refuses a write through a view whose trigger sets a search path, and lets a key's cascade through", async () => {
  const statements = [
    'create schema common',
    'create table common.users (id int primary key)',
    `create table visits (${TENANT_COLUMN}, who int references common.users on delete cascade, n int); ${policy('visits')}`,
    'create view seen with (security_invoker) as table visits',
    `create function see() returns trigger language plpgsql set search_path = '' as $$
      begin execute format('update %I.visits set n = 2', tg_table_schema); return new; end $$`,
    'create trigger see instead of update on seen for each row execute function see()',
  ]
  const shop = await createShop(statements.join(';--> statement-breakpoint\n'))
  await shop.tenants.create({ id: 'acme', ...shop.place('schema', 'old'), sharedSchemas: ['common'] })
  await shop.run('acme', 'insert into common.users values (1)')
  await shop.run('acme', 'insert into visits (who, n) values (1, 1)')
  await shop.tenants.move('acme', { schemaName: 'second' })

  await expect(oldProcess(shop, 'schema', 'old').send('update seen set n = 2')).rejects.toMatchObject(FENCED)
  expect(await shop.run('acme', 'delete from common.users returning id')).toEqual([{ id: 1 }])
})
