create table customers (tenant_id text not null default nullif(current_setting('tenantry.tenant_id', true), ''), id int generated always as identity, name text not null, last_order int,
  shout text generated always as (upper(name)) stored, primary key (tenant_id, id));
create table orders (tenant_id text not null default nullif(current_setting('tenantry.tenant_id', true), ''), id serial, customer int not null, total numeric(10, 2), primary key (tenant_id, id),
  foreign key (tenant_id, customer) references "public".customers (tenant_id, id));
create index orders_by_customer on orders (customer);
alter table customers add foreign key (tenant_id, last_order) references "public".orders (tenant_id, id);
create table audit (tenant_id text not null default nullif(current_setting('tenantry.tenant_id', true), ''), said text);
create function note() returns trigger language plpgsql as $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
create trigger noted after insert on orders for each row when (new.total > 0) execute function note();
alter table customers enable row level security;
create policy own on customers to public using (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
alter table orders enable row level security;
create policy own on orders to public using (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
alter table audit enable row level security;
create policy own on audit to public using (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));
