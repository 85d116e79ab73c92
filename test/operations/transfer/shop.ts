import { join } from 'node:path'
import { asTenant, column, createDeployment, createRole } from '../deployment.js'

export const ISOLATIONS = ['database', 'schema', 'row']
const SETTING = `nullif(current_setting('tenantry.tenant_id', true), '')`
export const TENANT_COLUMN = `tenant_id text not null default ${SETTING}`
export const policy = (table) =>
  `alter table ${table} enable row level security; create policy own on ${table} to public using (tenant_id = ${SETTING});`

/** Two tables that refer to each other, and a trigger that writes a third. */
export const SHOP = `
  create table customers (${TENANT_COLUMN}, id int generated always as identity, name text not null, last_order int,
    shout text generated always as (upper(name)) stored, primary key (tenant_id, id));
  create table orders (${TENANT_COLUMN}, id serial, customer int not null, total numeric(10, 2), primary key (tenant_id, id),
    foreign key (tenant_id, customer) references "public".customers (tenant_id, id));
  create index orders_by_customer on orders (customer);
  alter table customers add foreign key (tenant_id, last_order) references "public".orders (tenant_id, id);
  create table audit (${TENANT_COLUMN}, said text);
  create function note() returns trigger language plpgsql as $$
    begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
  create trigger noted after insert on orders for each row when (new.total > 0) execute function note();
  ${['customers', 'orders', 'audit'].map((table) => policy(table)).join('')}`

/** The same, with policies that give the tables' owner nothing. */
export const shopFor = (app) => SHOP.replaceAll(' to public ', ` to ${app.name} `)

/** A deployment of the shop whose owner is no superuser, and whose application has a role of its own. */
export async function createShop(migration: string | ((app) => string) = SHOP) {
  const d = await createDeployment(null)
  const app = await createRole()
  d.addMigration('0000_shop', typeof migration === 'string' ? migration : migration(app))
  const tenancy = await d.open([])
  const place = (isolation, database) => ({
    isolation,
    connectionString: d.url(database, app),
    adminConnectionString: d.url(database),
  })
  const run = (id, text) => asTenant(tenancy, id, text)
  return {
    ...d,
    app,
    tenancy,
    tenants: tenancy.tenants,
    place,
    run,
    exported: join(d.folder, 'exported'),
    /** Makes a tenant with a customer named after it, and two orders. */
    async stock(id, isolation, database, keys = {}) {
      await tenancy.tenants.create({ id, ...place(isolation, database), ...keys })
      await run(id, `insert into customers (name) values ('${id} customer')`)
      await run(id, 'insert into orders (customer, total) select id, n from customers, generate_series(1, 2) as n')
      await run(id, 'update customers set last_order = (select max(id) from orders)')
    },
    /** All that the tenant sees, without its tenant column. */
    async contents(id, tables = ['customers', 'orders', 'audit']) {
      const selects = tables.map((table) => `select '${table} ' || (to_jsonb(t) - 'tenant_id')::text from ${table} t`)
      return column(await run(id, `${selects.join(' union all ')} order by 1`))
    },
  }
}

/** An `onProgress` that calls `fn` once, when the step begins. */
export function at(step, fn) {
  let outcome
  const onProgress = (progress) => {
    if (progress.step !== step || outcome) return
    outcome = Promise.resolve().then(fn)
    return outcome
  }
  return Object.assign(onProgress, { outcome: () => outcome })
}
