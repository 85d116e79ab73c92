-- A catalog as the first release made it. Later releases must open it, so this file never changes.
create schema tenantry;

create table tenantry.catalog (
  only_row boolean primary key default true check (only_row),
  format integer not null,
  revision bigint not null default 0,
  last_removal bigint not null default 0
);
insert into tenantry.catalog (format) values (1);

create table tenantry.tenants (
  id text primary key check (id ~ '^[a-z0-9_-]{1,63}$'),
  tenant json not null,
  revision bigint not null,
  rank bigint not null
);
create index on tenantry.tenants (revision);

create table tenantry.reservations (
  id text primary key,
  holder integer not null,
  claims json not null
);

create function tenantry.next_revision() returns trigger language plpgsql as $$
begin
  update tenantry.catalog set
    revision = revision + 1,
    last_removal = case when tg_op in ('DELETE', 'TRUNCATE') then revision + 1 else last_removal end
  where only_row;
  perform pg_notify('tenantry_catalog', '');
  return null;
end $$;

create function tenantry.stamp_tenant() returns trigger language plpgsql as $$
declare
  harmless constant text[] := array['name', 'settings', 'status', 'limits'];
begin
  new.revision := (select revision from tenantry.catalog);
  new.rank := new.revision;
  if tg_op = 'INSERT' then
    return new;
  elsif new.id <> old.id then
    update tenantry.catalog set last_removal = revision where only_row;
  elsif current_setting('tenantry.checked', true) = 'on' then
    new.rank := old.rank;
  else
    -- Of two rows that would share data, the one that was last moved by hand is the one refused.
    begin
      if new.tenant::jsonb - harmless = old.tenant::jsonb - harmless then
        new.rank := old.rank;
      end if;
    exception when data_exception then null;
    end;
  end if;
  return new;
end $$;

create trigger next_revision before insert or update or delete or truncate on tenantry.tenants
  for each statement execute function tenantry.next_revision();
create trigger stamp_tenant before insert or update on tenantry.tenants
  for each row execute function tenantry.stamp_tenant();

insert into tenantry.tenants (id, tenant) values
  ('acme', '{"name":"${Acme}","hosts":["shop.test"],"settings":{"plan":"pro"},"limits":{"connections":2}}'),
  ('globex', '{"status":"suspended","isolation":"schema","connectionString":"${SHARED:-postgres://app@db}/shared"}');
