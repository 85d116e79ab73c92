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
COMMENT ON COLUMN drizzle.__drizzle_migrations.hash IS 'tenantry: unfinished [{"tag":"0001_steps","second":1790000060,"done":4,"hash":"5c3e666f084f9ef8067b020f72152dcd6b5b3b407af45b9d3c5e87521d66a2cb"}]';
CREATE SEQUENCE drizzle.__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE drizzle.__drizzle_migrations_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE drizzle.__drizzle_migrations_id_seq OWNED BY drizzle.__drizzle_migrations.id;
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
CREATE TABLE public.history (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE public.history OWNER TO frozen_owner;
COMMENT ON TABLE public.history IS 'tenantry: former ledger';
CREATE SEQUENCE public.history_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.history_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE public.history_id_seq OWNED BY public.history.id;
CREATE TABLE public.plans (
    name text
);
ALTER TABLE public.plans OWNER TO frozen_owner;
CREATE VIEW public.offers AS
 SELECT name
   FROM public.plans;
ALTER VIEW public.offers OWNER TO frozen_owner;
COMMENT ON VIEW public.offers IS 'Closed by tenantry migrate: {"grants":[{"grantee":"frozen_app","privilege":"INSERT","column":null,"isGrantable":false},{"grantee":"frozen_app","privilege":"SELECT","column":null,"isGrantable":false},{"grantee":"frozen_app","privilege":"UPDATE","column":null,"isGrantable":false},{"grantee":"frozen_app","privilege":"DELETE","column":null,"isGrantable":false}],"comment":null}';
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
ALTER TABLE ONLY public.history ALTER COLUMN id SET DEFAULT nextval('public.history_id_seq'::regclass);
ALTER TABLE ONLY public.orders ALTER COLUMN id SET DEFAULT nextval('public.orders_id_seq'::regclass);
INSERT INTO drizzle.__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO public.audit VALUES ('row', 'order of 1.00');
INSERT INTO public.audit VALUES ('row', 'order of 2.00');
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('row', 1, 'row customer', 2, DEFAULT);
INSERT INTO public.history VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO public.orders VALUES ('row', 1, 1, 100.00);
INSERT INTO public.orders VALUES ('row', 2, 1, 200.00);
SELECT pg_catalog.setval('drizzle.__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('public.customers_id_seq', 1, true);
SELECT pg_catalog.setval('public.history_id_seq', 1, true);
SELECT pg_catalog.setval('public.orders_id_seq', 2, true);
ALTER TABLE ONLY drizzle.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY public.history
    ADD CONSTRAINT history_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
CREATE INDEX orders_by_customer ON public.orders USING btree (customer);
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
ALTER TABLE public.plans ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenantry_closed ON public.plans AS RESTRICTIVE TO frozen_app USING ((current_setting('tenantry.this_table_is_closed_until_it_is_isolated_or_shared'::text))::boolean);
COMMENT ON POLICY tenantry_closed ON public.plans IS 'Closed by tenantry migrate: {"wasEnabled":false,"wasForced":false,"policyCount":0}';
CREATE POLICY tenantry_closed_companion ON public.plans USING (
CASE
    WHEN (CURRENT_USER = 'frozen_app'::name) THEN (current_setting('tenantry.this_table_is_closed_until_it_is_isolated_or_shared'::text))::boolean
    ELSE true
END);
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.customers_id_seq TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.history_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.plans TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.orders_id_seq TO frozen_app;
