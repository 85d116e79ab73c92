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
CREATE SCHEMA drizzle;
ALTER SCHEMA drizzle OWNER TO frozen_owner;
CREATE FUNCTION drizzle.__tenantry_copy_f1910bac6b2ff495() RETURNS trigger
    LANGUAGE plpgsql
    AS $$begin
    if tg_table_name <> '__drizzle_migrations' and exists (
      select from pg_catalog.pg_locks where locktype = 'advisory' and classid = 1952804468
        and objsubid = 2 and pid = pg_catalog.pg_backend_pid() and granted
    ) then return null; end if;
    raise exception using errcode = 'TN001', message = E'Tenant "acme" is moving or has moved, so this copy of its data takes no writes.',
      hint = 'If no move is running, "tenantry doctor" says what to do.';
  end$$;
ALTER FUNCTION drizzle.__tenantry_copy_f1910bac6b2ff495() OWNER TO frozen_owner;
CREATE FUNCTION public.note() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
ALTER FUNCTION public.note() OWNER TO frozen_owner;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE drizzle.__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE drizzle.__drizzle_migrations OWNER TO frozen_owner;
CREATE SEQUENCE drizzle.__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE drizzle.__drizzle_migrations_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE drizzle.__drizzle_migrations_id_seq OWNED BY drizzle.__drizzle_migrations.id;
CREATE SEQUENCE drizzle.__tenantry_copy_f1910bac6b2ff495
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE drizzle.__tenantry_copy_f1910bac6b2ff495 OWNER TO frozen_owner;
COMMENT ON SEQUENCE drizzle.__tenantry_copy_f1910bac6b2ff495 IS '{"state":"leaving","id":"acme","isolation":"row","tenantColumn":"tenant_id","tenantValue":"acme","since":"2026-12-24T17:29:23.963Z","move":"a982c5f0-57ef-41dc-9f62-f5e08b586b21","to":{"server":"127.0.0.1:31378","database":"frozen_new","user":"frozen_owner","isolation":"database","tenantValue":"acme"},"left":[]}';
CREATE TABLE public.audit (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    said text
);
ALTER TABLE ONLY public.audit FORCE ROW LEVEL SECURITY;
ALTER TABLE public.audit OWNER TO frozen_owner;
CREATE TABLE public.customers (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    name text NOT NULL,
    last_order integer,
    shout text GENERATED ALWAYS AS (upper(name)) STORED
);
ALTER TABLE ONLY public.customers FORCE ROW LEVEL SECURITY;
ALTER TABLE public.customers OWNER TO frozen_owner;
ALTER TABLE public.customers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.customers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.orders (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    customer integer NOT NULL,
    total numeric(10,2)
);
ALTER TABLE ONLY public.orders FORCE ROW LEVEL SECURITY;
ALTER TABLE public.orders OWNER TO frozen_owner;
CREATE SEQUENCE public.orders_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.orders_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE public.orders_id_seq OWNED BY public.orders.id;
ALTER TABLE ONLY drizzle.__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('drizzle.__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY public.orders ALTER COLUMN id SET DEFAULT nextval('public.orders_id_seq'::regclass);
INSERT INTO drizzle.__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO public.audit VALUES ('acme', 'order of 1.00');
INSERT INTO public.audit VALUES ('acme', 'order of 2.00');
INSERT INTO public.audit VALUES ('globex', 'order of 1.00');
INSERT INTO public.audit VALUES ('globex', 'order of 2.00');
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('acme', 1, 'acme customer', 2, DEFAULT);
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('globex', 2, 'globex customer', 4, DEFAULT);
INSERT INTO public.orders VALUES ('acme', 1, 1, 1.00);
INSERT INTO public.orders VALUES ('acme', 2, 1, 2.00);
INSERT INTO public.orders VALUES ('globex', 3, 2, 1.00);
INSERT INTO public.orders VALUES ('globex', 4, 2, 2.00);
SELECT pg_catalog.setval('drizzle.__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('drizzle.__tenantry_copy_f1910bac6b2ff495', 2, true);
SELECT pg_catalog.setval('public.customers_id_seq', 2, true);
SELECT pg_catalog.setval('public.orders_id_seq', 4, true);
ALTER TABLE ONLY drizzle.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
CREATE INDEX orders_by_customer ON public.orders USING btree (customer);
CREATE TRIGGER __tenantry_copy_f1910bac6b2ff495 BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.audit FOR EACH STATEMENT WHEN (
        CASE
            WHEN ((current_setting('tenantry.tenant_id'::text, true) = 'acme'::text) IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 148278955)) THEN true
            ELSE (pg_sequence_last_value('drizzle.__tenantry_copy_f1910bac6b2ff495'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION drizzle.__tenantry_copy_f1910bac6b2ff495();
ALTER TABLE public.audit ENABLE ALWAYS TRIGGER __tenantry_copy_f1910bac6b2ff495;
CREATE TRIGGER __tenantry_copy_f1910bac6b2ff495 BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.customers FOR EACH STATEMENT WHEN (
        CASE
            WHEN ((current_setting('tenantry.tenant_id'::text, true) = 'acme'::text) IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 148278955)) THEN true
            ELSE (pg_sequence_last_value('drizzle.__tenantry_copy_f1910bac6b2ff495'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION drizzle.__tenantry_copy_f1910bac6b2ff495();
ALTER TABLE public.customers ENABLE ALWAYS TRIGGER __tenantry_copy_f1910bac6b2ff495;
CREATE TRIGGER __tenantry_copy_f1910bac6b2ff495 BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.orders FOR EACH STATEMENT WHEN (
        CASE
            WHEN ((current_setting('tenantry.tenant_id'::text, true) = 'acme'::text) IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 148278955)) THEN true
            ELSE (pg_sequence_last_value('drizzle.__tenantry_copy_f1910bac6b2ff495'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION drizzle.__tenantry_copy_f1910bac6b2ff495();
ALTER TABLE public.orders ENABLE ALWAYS TRIGGER __tenantry_copy_f1910bac6b2ff495;
CREATE TRIGGER noted AFTER INSERT ON public.orders FOR EACH ROW WHEN ((new.total > (0)::numeric)) EXECUTE FUNCTION public.note();
ALTER TABLE ONLY public.customers
    ADD CONSTRAINT customers_tenant_id_last_order_fkey FOREIGN KEY (tenant_id, last_order) REFERENCES public.orders(tenant_id, id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_tenant_id_customer_fkey FOREIGN KEY (tenant_id, customer) REFERENCES public.customers(tenant_id, id);
ALTER TABLE public.audit ENABLE ROW LEVEL SECURITY;
ALTER TABLE public.customers ENABLE ROW LEVEL SECURITY;
ALTER TABLE public.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON public.audit USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON public.customers USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON public.orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
GRANT SELECT ON SEQUENCE drizzle.__tenantry_copy_f1910bac6b2ff495 TO PUBLIC;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.customers_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.orders_id_seq TO frozen_app;
