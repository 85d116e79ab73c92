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
CREATE SCHEMA tenant_schema;
ALTER SCHEMA tenant_schema OWNER TO frozen_owner;
CREATE SCHEMA tenant_unborn;
ALTER SCHEMA tenant_unborn OWNER TO frozen_owner;
CREATE FUNCTION tenant_schema.note() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
ALTER FUNCTION tenant_schema.note() OWNER TO frozen_owner;
CREATE FUNCTION tenant_unborn.note() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
ALTER FUNCTION tenant_unborn.note() OWNER TO frozen_owner;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE tenant_schema.__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE tenant_schema.__drizzle_migrations OWNER TO frozen_owner;
COMMENT ON COLUMN tenant_schema.__drizzle_migrations.hash IS 'tenantry: unfinished [{"tag":"0001_steps","second":1790000060,"done":4,"hash":"5c3e666f084f9ef8067b020f72152dcd6b5b3b407af45b9d3c5e87521d66a2cb"}]';
CREATE SEQUENCE tenant_schema.__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE tenant_schema.__drizzle_migrations_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE tenant_schema.__drizzle_migrations_id_seq OWNED BY tenant_schema.__drizzle_migrations.id;
CREATE TABLE tenant_schema.audit (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    said text
);
ALTER TABLE tenant_schema.audit OWNER TO frozen_owner;
CREATE TABLE tenant_schema.customers (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    name text NOT NULL,
    last_order integer,
    shout text GENERATED ALWAYS AS (upper(name)) STORED
);
ALTER TABLE tenant_schema.customers OWNER TO frozen_owner;
ALTER TABLE tenant_schema.customers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tenant_schema.customers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE tenant_schema.plans (
    name text
);
ALTER TABLE tenant_schema.plans OWNER TO frozen_owner;
CREATE VIEW tenant_schema.offers AS
 SELECT name
   FROM tenant_schema.plans;
ALTER VIEW tenant_schema.offers OWNER TO frozen_owner;
CREATE TABLE tenant_schema.orders (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    customer integer NOT NULL,
    total numeric(10,2)
);
ALTER TABLE tenant_schema.orders OWNER TO frozen_owner;
CREATE SEQUENCE tenant_schema.orders_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE tenant_schema.orders_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE tenant_schema.orders_id_seq OWNED BY tenant_schema.orders.id;
CREATE TABLE tenant_unborn.__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE tenant_unborn.__drizzle_migrations OWNER TO frozen_owner;
COMMENT ON TABLE tenant_unborn.__drizzle_migrations IS 'tenantry: creating unborn';
CREATE SEQUENCE tenant_unborn.__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE tenant_unborn.__drizzle_migrations_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE tenant_unborn.__drizzle_migrations_id_seq OWNED BY tenant_unborn.__drizzle_migrations.id;
CREATE TABLE tenant_unborn.audit (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    said text
);
ALTER TABLE tenant_unborn.audit OWNER TO frozen_owner;
CREATE TABLE tenant_unborn.customers (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    name text NOT NULL,
    last_order integer,
    shout text GENERATED ALWAYS AS (upper(name)) STORED
);
ALTER TABLE tenant_unborn.customers OWNER TO frozen_owner;
ALTER TABLE tenant_unborn.customers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME tenant_unborn.customers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE tenant_unborn.orders (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    customer integer NOT NULL,
    total numeric(10,2)
);
ALTER TABLE tenant_unborn.orders OWNER TO frozen_owner;
CREATE SEQUENCE tenant_unborn.orders_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE tenant_unborn.orders_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE tenant_unborn.orders_id_seq OWNED BY tenant_unborn.orders.id;
ALTER TABLE ONLY tenant_schema.__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('tenant_schema.__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY tenant_schema.orders ALTER COLUMN id SET DEFAULT nextval('tenant_schema.orders_id_seq'::regclass);
ALTER TABLE ONLY tenant_unborn.__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('tenant_unborn.__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY tenant_unborn.orders ALTER COLUMN id SET DEFAULT nextval('tenant_unborn.orders_id_seq'::regclass);
INSERT INTO tenant_schema.__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO tenant_schema.audit VALUES ('schema', 'order of 1.00');
INSERT INTO tenant_schema.audit VALUES ('schema', 'order of 2.00');
INSERT INTO tenant_schema.customers OVERRIDING SYSTEM VALUE VALUES ('schema', 1, 'schema customer', 2, DEFAULT);
INSERT INTO tenant_schema.orders VALUES ('schema', 1, 1, 100.00);
INSERT INTO tenant_schema.orders VALUES ('schema', 2, 1, 200.00);
INSERT INTO tenant_unborn.__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
SELECT pg_catalog.setval('tenant_schema.__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('tenant_schema.customers_id_seq', 1, true);
SELECT pg_catalog.setval('tenant_schema.orders_id_seq', 2, true);
SELECT pg_catalog.setval('tenant_unborn.__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('tenant_unborn.customers_id_seq', 1, false);
SELECT pg_catalog.setval('tenant_unborn.orders_id_seq', 1, false);
ALTER TABLE ONLY tenant_schema.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY tenant_schema.customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY tenant_schema.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY tenant_unborn.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY tenant_unborn.customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY tenant_unborn.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
CREATE INDEX orders_by_customer ON tenant_schema.orders USING btree (customer);
CREATE INDEX orders_by_customer ON tenant_unborn.orders USING btree (customer);
CREATE TRIGGER noted AFTER INSERT ON tenant_schema.orders FOR EACH ROW WHEN ((new.total > (0)::numeric)) EXECUTE FUNCTION tenant_schema.note();
CREATE TRIGGER noted AFTER INSERT ON tenant_unborn.orders FOR EACH ROW WHEN ((new.total > (0)::numeric)) EXECUTE FUNCTION tenant_unborn.note();
ALTER TABLE ONLY tenant_schema.customers
    ADD CONSTRAINT customers_tenant_id_last_order_fkey FOREIGN KEY (tenant_id, last_order) REFERENCES tenant_schema.orders(tenant_id, id);
ALTER TABLE ONLY tenant_schema.orders
    ADD CONSTRAINT orders_tenant_id_customer_fkey FOREIGN KEY (tenant_id, customer) REFERENCES tenant_schema.customers(tenant_id, id);
ALTER TABLE ONLY tenant_unborn.customers
    ADD CONSTRAINT customers_tenant_id_last_order_fkey FOREIGN KEY (tenant_id, last_order) REFERENCES tenant_unborn.orders(tenant_id, id);
ALTER TABLE ONLY tenant_unborn.orders
    ADD CONSTRAINT orders_tenant_id_customer_fkey FOREIGN KEY (tenant_id, customer) REFERENCES tenant_unborn.customers(tenant_id, id);
ALTER TABLE tenant_schema.audit ENABLE ROW LEVEL SECURITY;
ALTER TABLE tenant_schema.customers ENABLE ROW LEVEL SECURITY;
ALTER TABLE tenant_schema.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON tenant_schema.audit USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON tenant_schema.customers USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON tenant_schema.orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
ALTER TABLE tenant_unborn.audit ENABLE ROW LEVEL SECURITY;
ALTER TABLE tenant_unborn.customers ENABLE ROW LEVEL SECURITY;
ALTER TABLE tenant_unborn.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON tenant_unborn.audit USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON tenant_unborn.customers USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON tenant_unborn.orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
GRANT USAGE ON SCHEMA tenant_schema TO frozen_app;
GRANT USAGE ON SCHEMA tenant_unborn TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE tenant_schema.customers_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.plans TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.offers TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE tenant_schema.orders_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_unborn.audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_unborn.customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE tenant_unborn.customers_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_unborn.orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE tenant_unborn.orders_id_seq TO frozen_app;
