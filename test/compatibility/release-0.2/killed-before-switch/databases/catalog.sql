SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET transaction_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET transaction_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA tenantry;
ALTER SCHEMA tenantry OWNER TO frozen_owner;
CREATE FUNCTION tenantry.next_revision() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
begin
  update tenantry.catalog set
    revision = revision + 1,
    last_removal = case when tg_op in ('DELETE', 'TRUNCATE') then revision + 1 else last_removal end
  where only_row;
  perform pg_notify('tenantry_catalog', '');
  return null;
end $$;
ALTER FUNCTION tenantry.next_revision() OWNER TO frozen_owner;
CREATE FUNCTION tenantry.stamp_tenant() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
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
ALTER FUNCTION tenantry.stamp_tenant() OWNER TO frozen_owner;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE tenantry.catalog (
    only_row boolean DEFAULT true NOT NULL,
    format integer NOT NULL,
    revision bigint DEFAULT 0 NOT NULL,
    last_removal bigint DEFAULT 0 NOT NULL,
    holds jsonb,
    CONSTRAINT catalog_only_row_check CHECK (only_row)
);
ALTER TABLE tenantry.catalog OWNER TO frozen_owner;
CREATE TABLE tenantry.reservations (
    id text NOT NULL,
    holder integer NOT NULL,
    claims json NOT NULL
);
ALTER TABLE tenantry.reservations OWNER TO frozen_owner;
CREATE TABLE tenantry.tenants (
    id text NOT NULL,
    tenant json NOT NULL,
    revision bigint NOT NULL,
    rank bigint NOT NULL,
    CONSTRAINT tenants_id_check CHECK ((id ~ '^[a-z0-9_-]{1,63}$'::text))
);
ALTER TABLE tenantry.tenants OWNER TO frozen_owner;
INSERT INTO tenantry.catalog VALUES (true, 1, 2, 0, '{"acme": 1798133370016}');
INSERT INTO tenantry.tenants VALUES ('acme', '{"isolation":"row","connectionString":"${APP_SERVER}/frozen_old","adminConnectionString":"${OWNER_SERVER}/frozen_old"}', 1, 1);
INSERT INTO tenantry.tenants VALUES ('globex', '{"isolation":"row","connectionString":"${APP_SERVER}/frozen_old","adminConnectionString":"${OWNER_SERVER}/frozen_old"}', 2, 2);
ALTER TABLE ONLY tenantry.catalog
    ADD CONSTRAINT catalog_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY tenantry.reservations
    ADD CONSTRAINT reservations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY tenantry.tenants
    ADD CONSTRAINT tenants_pkey PRIMARY KEY (id);
CREATE INDEX tenants_revision_idx ON tenantry.tenants USING btree (revision);
CREATE TRIGGER next_revision BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON tenantry.tenants FOR EACH STATEMENT EXECUTE FUNCTION tenantry.next_revision();
CREATE TRIGGER stamp_tenant BEFORE INSERT OR UPDATE ON tenantry.tenants FOR EACH ROW EXECUTE FUNCTION tenantry.stamp_tenant();
