SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA drizzle;
ALTER SCHEMA drizzle OWNER TO shop_owner;
CREATE SCHEMA reference;
ALTER SCHEMA reference OWNER TO shop_owner;
CREATE TYPE public.stage AS ENUM (
    'open',
    'paid'
);
ALTER TYPE public.stage OWNER TO shop_owner;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE drizzle.__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE drizzle.__drizzle_migrations OWNER TO shop_owner;
CREATE SEQUENCE drizzle.__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER TABLE drizzle.__drizzle_migrations_id_seq OWNER TO shop_owner;
ALTER SEQUENCE drizzle.__drizzle_migrations_id_seq OWNED BY drizzle.__drizzle_migrations.id;
CREATE TABLE public.orders (
    id integer NOT NULL,
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    item text NOT NULL,
    cents integer NOT NULL,
    stage public.stage DEFAULT 'open'::public.stage NOT NULL,
    placed_at timestamp with time zone,
    extra jsonb
);
ALTER TABLE public.orders OWNER TO shop_owner;
CREATE SEQUENCE public.orders_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER TABLE public.orders_id_seq OWNER TO shop_owner;
ALTER SEQUENCE public.orders_id_seq OWNED BY public.orders.id;
CREATE TABLE reference.currencies (
    code text NOT NULL,
    revaluations integer DEFAULT 0 NOT NULL
);
ALTER TABLE reference.currencies OWNER TO shop_owner;
ALTER TABLE ONLY drizzle.__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('drizzle.__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY public.orders ALTER COLUMN id SET DEFAULT nextval('public.orders_id_seq'::regclass);
INSERT INTO drizzle.__drizzle_migrations VALUES (1, 'ba8ec6dd0972411dff923cb3243464fb7c6cb2bbe47af41c3ffaaf818b94b0a7', 1790000000000);
INSERT INTO drizzle.__drizzle_migrations VALUES (2, 'a08a8b31d1ee8759680a254e901aa0c08928a8df2cd1dd21d544bb8e225bf3f5', 1790000060000);
INSERT INTO public.orders VALUES (1, 'acme', 'acme''s tea ☕', 250, 'paid', '2030-05-01 06:30:00+00', '{"gift": true}');
INSERT INTO reference.currencies VALUES ('EUR', 1);
SELECT pg_catalog.setval('drizzle.__drizzle_migrations_id_seq', 2, true);
SELECT pg_catalog.setval('public.orders_id_seq', 1, true);
ALTER TABLE ONLY drizzle.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (id);
ALTER TABLE ONLY reference.currencies
    ADD CONSTRAINT currencies_pkey PRIMARY KEY (code);
ALTER TABLE public.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenant_isolation ON public.orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text))) WITH CHECK ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
GRANT USAGE ON SCHEMA reference TO shop_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.orders TO shop_app;
GRANT SELECT,USAGE ON SEQUENCE public.orders_id_seq TO shop_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE reference.currencies TO shop_app;
