import { expect, it } from 'vitest'
import { column, query } from '../deployment.js'
import { at, createShop, policy, SHOP, TENANT_COLUMN } from './shop.js'

const schemaOf = (isolation) => (isolation === 'schema' ? 'tenant_acme' : 'public')
export const byHand = (shop, isolation, text) =>
  query(shop.url('old'), `set search_path = ${schemaOf(isolation)}; ${text}`)

export function leftBehindMatrices(tier) {
  it.each(tier(['row'], ['database', 'schema']))(
    'names what was made by hand under %s isolation, and so does not come along',
    async (isolation) => {
      const shop = await createShop(`${SHOP}
    create table events (${TENANT_COLUMN}, year int primary key) partition by list (year); ${policy('events')}`)
      await shop.stock('acme', isolation, 'old')
      await byHand(
        shop,
        isolation,
        `create unique index one_name on customers (tenant_id, name);
    alter table orders add constraint positive check (total > 0);
    create trigger changed after update on orders for each row execute function note();
    create table events_2030 partition of events for values in (2030);
    create view report as select 1; create function twice(n int) returns int language sql as 'select n * 2';
    create sequence unused`,
      )
      const warnings = [
        expect.stringContaining(
          'lacks them: constraint "positive" on "orders", function "twice", index "one_name" on "customers", sequence "unused", trigger "changed" on "orders", view "report". Add',
        ),
      ]
      expect(await shop.tenants.export('acme', shop.exported)).toMatchObject({ warnings: [] })
      expect(await shop.tenants.import({ id: 'copy', ...shop.place('row', 'new') }, shop.exported)).toMatchObject({
        warnings,
      })
      for (const dryRun of [true, false]) {
        const place = dryRun ? shop.place('row', 'new') : shop.place('schema', 'new')
        expect(await shop.tenants.move('acme', place, { dryRun })).toMatchObject({ warnings })
      }
    },
  )

  it.each(tier(['schema'], ['database', 'row']))(
    'refuses, before any hold, a used sequence of a %s tenant that no migration makes',
    async (isolation) => {
      const shop = await createShop()
      await shop.stock('acme', isolation, 'old')
      await byHand(shop, isolation, 'alter sequence orders_id_seq rename to order_numbers')
      const onProgress = at('hold', () => {})
      const moved = shop.tenants.move('acme', shop.place('database', 'new'), { onProgress })
      await expect(moved).rejects.toThrow(`don't make the sequence "order_numbers"`)
      expect(onProgress.outcome()).toBeUndefined()
    },
  )

  it.each(tier(['schema'], ['database']))(
    'carries the rows that forced row security hides from the owner of a %s',
    async (isolation) => {
      const shop = await createShop(
        (
          app,
        ) => `create table tags (${TENANT_COLUMN}, name text); insert into tags values ('all', 'seeded'); ${policy('tags')}
    create policy common on tags to ${app.name} using (tenant_id = 'all'); alter table tags force row level security`,
      )
      await shop.tenants.create({ id: 'acme', ...shop.place(isolation, 'old') })
      await shop.run('acme', `insert into tags values ('all', 'common'), ('acme', 'own')`)
      await shop.tenants.move('acme', shop.place(isolation, 'new'))
      expect(column(await shop.run('acme', 'select name from tags order by 1'))).toEqual(['common', 'own', 'seeded'])
    },
  )
}
