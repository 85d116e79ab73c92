const OWN_ID = "nullif(current_setting('tenantry.tenant_id', true), '')"
const isolated = (table) => `
  alter table ${table} enable row level security;
  create policy own on ${table} using (tenant_id = ${OWN_ID});`

/** Two tables with what most have: a primary key, a foreign key and an index. They suit every isolation. */
export const TABLES = `
  create table customers (
    tenant_id text not null default ${OWN_ID}, id integer not null, name text not null, email text not null,
    primary key (tenant_id, id)
  );
  create table orders (
    tenant_id text not null default ${OWN_ID}, id integer not null, customer integer not null,
    placed_at timestamptz not null, total numeric(12, 2) not null, details jsonb not null, note text not null,
    primary key (tenant_id, id), foreign key (tenant_id, customer) references customers (tenant_id, id)
  );
  create index on orders (tenant_id, customer);
  ${isolated('customers')} ${isolated('orders')}`

/** As `COPY` text, which is what both contestants send. */
const ORDERS_PER_MB = 3600

export function rowsFor(id, megabytes) {
  const orders = megabytes * ORDERS_PER_MB
  const customers = orders / 10
  const fill = `
    insert into customers select '${id}', n, 'Customer ' || n, md5(n::text) || '@example.test'
    from generate_series(1, ${customers}) n;
    insert into orders select '${id}', n, 1 + n % ${customers}, '2024-01-01'::timestamptz + n * interval '1.5 seconds',
      n % 100000 / 100.0, jsonb_build_object('items', n % 7, 'coupon', md5(n::text)), repeat(md5((-n)::text), 5)
    from generate_series(1, ${orders}) n;
    analyze`
  return { fill, count: orders + customers }
}
