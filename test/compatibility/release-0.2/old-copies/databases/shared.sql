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
COMMENT ON DATABASE frozen_shared IS 'fastify-tenantry: holds data that no tenant uses. See "tenantry doctor".';
CREATE SCHEMA drizzle;
ALTER SCHEMA drizzle OWNER TO frozen_owner;
CREATE SCHEMA "tenant_was-database";
ALTER SCHEMA "tenant_was-database" OWNER TO frozen_owner;
CREATE SCHEMA "tenant_was-schema";
ALTER SCHEMA "tenant_was-schema" OWNER TO frozen_owner;
CREATE FUNCTION drizzle.__tenantry_copy_126e7328c9f97021() RETURNS trigger
    LANGUAGE plpgsql
    AS $$begin
    if tg_table_name <> '__drizzle_migrations' and exists (
      select from pg_catalog.pg_locks where locktype = 'advisory' and classid = 1952804468
        and objsubid = 2 and pid = pg_catalog.pg_backend_pid() and granted
    ) then return null; end if;
    raise exception using errcode = 'TN001', message = E'Tenant "was-row" is moving or has moved, so this copy of its data takes no writes.',
      hint = 'If no move is running, "tenantry doctor" says what to do.';
  end$$;
ALTER FUNCTION drizzle.__tenantry_copy_126e7328c9f97021() OWNER TO frozen_owner;
CREATE FUNCTION public.note() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
ALTER FUNCTION public.note() OWNER TO frozen_owner;
CREATE FUNCTION "tenant_was-database".note() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
ALTER FUNCTION "tenant_was-database".note() OWNER TO frozen_owner;
CREATE FUNCTION "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c() RETURNS trigger
    LANGUAGE plpgsql
    AS $$begin
    if tg_table_name <> '__drizzle_migrations' and exists (
      select from pg_catalog.pg_locks where locktype = 'advisory' and classid = 1952804468
        and objsubid = 2 and pid = pg_catalog.pg_backend_pid() and granted
    ) then return null; end if;
    raise exception using errcode = 'TN001', message = E'Tenant "was-schema" is moving or has moved, so this copy of its data takes no writes.',
      hint = 'If no move is running, "tenantry doctor" says what to do.';
  end$$;
ALTER FUNCTION "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c() OWNER TO frozen_owner;
CREATE FUNCTION "tenant_was-schema".note() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
  begin insert into audit (said) values ('order of ' || new.total); return new; end $$;
ALTER FUNCTION "tenant_was-schema".note() OWNER TO frozen_owner;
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
CREATE SEQUENCE drizzle.__tenantry_copy_126e7328c9f97021
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE drizzle.__tenantry_copy_126e7328c9f97021 OWNER TO frozen_owner;
COMMENT ON SEQUENCE drizzle.__tenantry_copy_126e7328c9f97021 IS '{"state":"moved","id":"was-row","isolation":"row","tenantColumn":"tenant_id","tenantValue":"was-row","since":"2026-12-24T17:29:21.653Z","move":"9334247b-be6f-4232-a3d7-3e6bd908c2fc","to":{"server":"127.0.0.1:31378","database":"frozen_new","user":"frozen_owner","isolation":"database","tenantValue":"was-row"},"left":[]}';
CREATE SEQUENCE drizzle.__tenantry_copy_709ea17644287491
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE drizzle.__tenantry_copy_709ea17644287491 OWNER TO frozen_owner;
COMMENT ON SEQUENCE drizzle.__tenantry_copy_709ea17644287491 IS '{"state":"removed","id":"removed","isolation":"row","tenantColumn":"tenant_id","tenantValue":"removed","since":"2026-12-24T17:29:15.689Z"}';
CREATE SEQUENCE drizzle.__tenantry_copy_efc5ca4cb2128e48
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE drizzle.__tenantry_copy_efc5ca4cb2128e48 OWNER TO frozen_owner;
COMMENT ON SEQUENCE drizzle.__tenantry_copy_efc5ca4cb2128e48 IS '{"state":"home","id":"was-schema","isolation":"row","tenantColumn":"tenant_id","tenantValue":"was-schema","since":"2026-12-24T17:29:19.623Z","move":"c36c000d-d335-491b-aed7-bb32218d51fe","left":[{"server":"127.0.0.1:31378","database":"frozen_shared","user":"frozen_owner","isolation":"schema","schemaName":"tenant_was-schema","tenantValue":"was-schema","move":"c36c000d-d335-491b-aed7-bb32218d51fe"}]}';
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
CREATE TABLE "tenant_was-database".__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE "tenant_was-database".__drizzle_migrations OWNER TO frozen_owner;
CREATE SEQUENCE "tenant_was-database".__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE "tenant_was-database".__drizzle_migrations_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE "tenant_was-database".__drizzle_migrations_id_seq OWNED BY "tenant_was-database".__drizzle_migrations.id;
CREATE SEQUENCE "tenant_was-database".__tenantry_copy_df0ad6e43880f09c
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE "tenant_was-database".__tenantry_copy_df0ad6e43880f09c OWNER TO frozen_owner;
COMMENT ON SEQUENCE "tenant_was-database".__tenantry_copy_df0ad6e43880f09c IS '{"state":"home","id":"was-database","isolation":"schema","schemaName":"tenant_was-database","tenantColumn":"tenant_id","tenantValue":"was-database","since":"2026-12-24T17:29:17.518Z","move":"b8cba114-58ad-4340-897d-257a04ea7a72","left":[{"server":"127.0.0.1:31378","database":"frozen_old","user":"frozen_owner","isolation":"database","tenantValue":"was-database","move":"b8cba114-58ad-4340-897d-257a04ea7a72"}]}';
CREATE TABLE "tenant_was-database".audit (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    said text
);
ALTER TABLE ONLY "tenant_was-database".audit FORCE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-database".audit OWNER TO frozen_owner;
CREATE TABLE "tenant_was-database".customers (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    name text NOT NULL,
    last_order integer,
    shout text GENERATED ALWAYS AS (upper(name)) STORED
);
ALTER TABLE ONLY "tenant_was-database".customers FORCE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-database".customers OWNER TO frozen_owner;
ALTER TABLE "tenant_was-database".customers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME "tenant_was-database".customers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE "tenant_was-database".orders (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    customer integer NOT NULL,
    total numeric(10,2)
);
ALTER TABLE ONLY "tenant_was-database".orders FORCE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-database".orders OWNER TO frozen_owner;
CREATE SEQUENCE "tenant_was-database".orders_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE "tenant_was-database".orders_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE "tenant_was-database".orders_id_seq OWNED BY "tenant_was-database".orders.id;
CREATE TABLE "tenant_was-schema".__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE "tenant_was-schema".__drizzle_migrations OWNER TO frozen_owner;
CREATE SEQUENCE "tenant_was-schema".__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE "tenant_was-schema".__drizzle_migrations_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE "tenant_was-schema".__drizzle_migrations_id_seq OWNED BY "tenant_was-schema".__drizzle_migrations.id;
CREATE SEQUENCE "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c OWNER TO frozen_owner;
COMMENT ON SEQUENCE "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c IS '{"state":"moved","id":"was-schema","isolation":"schema","schemaName":"tenant_was-schema","tenantColumn":"tenant_id","tenantValue":"was-schema","since":"2026-12-24T17:29:19.578Z","move":"c36c000d-d335-491b-aed7-bb32218d51fe","to":{"server":"127.0.0.1:31378","database":"frozen_shared","user":"frozen_owner","isolation":"row","tenantValue":"was-schema"},"left":[]}';
CREATE TABLE "tenant_was-schema".audit (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    said text
);
ALTER TABLE ONLY "tenant_was-schema".audit FORCE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-schema".audit OWNER TO frozen_owner;
CREATE TABLE "tenant_was-schema".customers (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    name text NOT NULL,
    last_order integer,
    shout text GENERATED ALWAYS AS (upper(name)) STORED
);
ALTER TABLE ONLY "tenant_was-schema".customers FORCE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-schema".customers OWNER TO frozen_owner;
ALTER TABLE "tenant_was-schema".customers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME "tenant_was-schema".customers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE "tenant_was-schema".orders (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    id integer NOT NULL,
    customer integer NOT NULL,
    total numeric(10,2)
);
ALTER TABLE ONLY "tenant_was-schema".orders FORCE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-schema".orders OWNER TO frozen_owner;
CREATE SEQUENCE "tenant_was-schema".orders_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE "tenant_was-schema".orders_id_seq OWNER TO frozen_owner;
ALTER SEQUENCE "tenant_was-schema".orders_id_seq OWNED BY "tenant_was-schema".orders.id;
ALTER TABLE ONLY drizzle.__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('drizzle.__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY public.orders ALTER COLUMN id SET DEFAULT nextval('public.orders_id_seq'::regclass);
ALTER TABLE ONLY "tenant_was-database".__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('"tenant_was-database".__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY "tenant_was-database".orders ALTER COLUMN id SET DEFAULT nextval('"tenant_was-database".orders_id_seq'::regclass);
ALTER TABLE ONLY "tenant_was-schema".__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('"tenant_was-schema".__drizzle_migrations_id_seq'::regclass);
ALTER TABLE ONLY "tenant_was-schema".orders ALTER COLUMN id SET DEFAULT nextval('"tenant_was-schema".orders_id_seq'::regclass);
INSERT INTO drizzle.__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO public.audit VALUES ('stays', 'order of 1.00');
INSERT INTO public.audit VALUES ('stays', 'order of 2.00');
INSERT INTO public.audit VALUES ('was-row', 'order of 1.00');
INSERT INTO public.audit VALUES ('was-row', 'order of 2.00');
INSERT INTO public.audit VALUES ('removed', 'order of 1.00');
INSERT INTO public.audit VALUES ('removed', 'order of 2.00');
INSERT INTO public.audit VALUES ('was-schema', 'order of 1.00');
INSERT INTO public.audit VALUES ('was-schema', 'order of 2.00');
INSERT INTO public.audit VALUES ('was-schema', 'order of 3.00');
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('stays', 1, 'stays customer', 2, DEFAULT);
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('was-row', 2, 'was-row customer', 4, DEFAULT);
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('removed', 3, 'removed customer', 6, DEFAULT);
INSERT INTO public.customers OVERRIDING SYSTEM VALUE VALUES ('was-schema', 1, 'was-schema customer', 2, DEFAULT);
INSERT INTO public.orders VALUES ('stays', 1, 1, 1.00);
INSERT INTO public.orders VALUES ('stays', 2, 1, 2.00);
INSERT INTO public.orders VALUES ('was-row', 3, 2, 1.00);
INSERT INTO public.orders VALUES ('was-row', 4, 2, 2.00);
INSERT INTO public.orders VALUES ('removed', 5, 3, 1.00);
INSERT INTO public.orders VALUES ('removed', 6, 3, 2.00);
INSERT INTO public.orders VALUES ('was-schema', 1, 1, 1.00);
INSERT INTO public.orders VALUES ('was-schema', 2, 1, 2.00);
INSERT INTO public.orders VALUES ('was-schema', 7, 1, 3.00);
INSERT INTO "tenant_was-database".__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO "tenant_was-database".audit VALUES ('was-database', 'order of 1.00');
INSERT INTO "tenant_was-database".audit VALUES ('was-database', 'order of 2.00');
INSERT INTO "tenant_was-database".audit VALUES ('was-database', 'order of 3.00');
INSERT INTO "tenant_was-database".customers OVERRIDING SYSTEM VALUE VALUES ('was-database', 1, 'was-database customer', 2, DEFAULT);
INSERT INTO "tenant_was-database".orders VALUES ('was-database', 1, 1, 1.00);
INSERT INTO "tenant_was-database".orders VALUES ('was-database', 2, 1, 2.00);
INSERT INTO "tenant_was-database".orders VALUES ('was-database', 3, 1, 3.00);
INSERT INTO "tenant_was-schema".__drizzle_migrations VALUES (1, 'c4ac6a8212db686b00cab78006f9769f7627b49d51783ccb90b28dd5a691b76b', 1790000000000);
INSERT INTO "tenant_was-schema".audit VALUES ('was-schema', 'order of 1.00');
INSERT INTO "tenant_was-schema".audit VALUES ('was-schema', 'order of 2.00');
INSERT INTO "tenant_was-schema".customers OVERRIDING SYSTEM VALUE VALUES ('was-schema', 1, 'was-schema customer', 2, DEFAULT);
INSERT INTO "tenant_was-schema".orders VALUES ('was-schema', 1, 1, 1.00);
INSERT INTO "tenant_was-schema".orders VALUES ('was-schema', 2, 1, 2.00);
SELECT pg_catalog.setval('drizzle.__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('drizzle.__tenantry_copy_126e7328c9f97021', 2, true);
SELECT pg_catalog.setval('drizzle.__tenantry_copy_709ea17644287491', 1, true);
SELECT pg_catalog.setval('drizzle.__tenantry_copy_efc5ca4cb2128e48', 1, true);
SELECT pg_catalog.setval('public.customers_id_seq', 3, true);
SELECT pg_catalog.setval('public.orders_id_seq', 7, true);
SELECT pg_catalog.setval('"tenant_was-database".__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('"tenant_was-database".__tenantry_copy_df0ad6e43880f09c', 1, true);
SELECT pg_catalog.setval('"tenant_was-database".customers_id_seq', 1, true);
SELECT pg_catalog.setval('"tenant_was-database".orders_id_seq', 3, true);
SELECT pg_catalog.setval('"tenant_was-schema".__drizzle_migrations_id_seq', 1, true);
SELECT pg_catalog.setval('"tenant_was-schema".__tenantry_copy_df0ad6e43880f09c', 2, true);
SELECT pg_catalog.setval('"tenant_was-schema".customers_id_seq', 1, true);
SELECT pg_catalog.setval('"tenant_was-schema".orders_id_seq', 2, true);
ALTER TABLE ONLY drizzle.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY "tenant_was-database".__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY "tenant_was-database".customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY "tenant_was-database".orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY "tenant_was-schema".__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY "tenant_was-schema".customers
    ADD CONSTRAINT customers_pkey PRIMARY KEY (tenant_id, id);
ALTER TABLE ONLY "tenant_was-schema".orders
    ADD CONSTRAINT orders_pkey PRIMARY KEY (tenant_id, id);
CREATE INDEX orders_by_customer ON public.orders USING btree (customer);
CREATE INDEX orders_by_customer ON "tenant_was-database".orders USING btree (customer);
CREATE INDEX orders_by_customer ON "tenant_was-schema".orders USING btree (customer);
CREATE TRIGGER __tenantry_copy_126e7328c9f97021 BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.audit FOR EACH STATEMENT WHEN (
        CASE
            WHEN ((current_setting('tenantry.tenant_id'::text, true) = 'was-row'::text) IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, '-311105733'::integer)) THEN true
            ELSE (pg_sequence_last_value('drizzle.__tenantry_copy_126e7328c9f97021'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION drizzle.__tenantry_copy_126e7328c9f97021();
ALTER TABLE public.audit ENABLE ALWAYS TRIGGER __tenantry_copy_126e7328c9f97021;
CREATE TRIGGER __tenantry_copy_126e7328c9f97021 BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.customers FOR EACH STATEMENT WHEN (
        CASE
            WHEN ((current_setting('tenantry.tenant_id'::text, true) = 'was-row'::text) IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, '-311105733'::integer)) THEN true
            ELSE (pg_sequence_last_value('drizzle.__tenantry_copy_126e7328c9f97021'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION drizzle.__tenantry_copy_126e7328c9f97021();
ALTER TABLE public.customers ENABLE ALWAYS TRIGGER __tenantry_copy_126e7328c9f97021;
CREATE TRIGGER __tenantry_copy_126e7328c9f97021 BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.orders FOR EACH STATEMENT WHEN (
        CASE
            WHEN ((current_setting('tenantry.tenant_id'::text, true) = 'was-row'::text) IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, '-311105733'::integer)) THEN true
            ELSE (pg_sequence_last_value('drizzle.__tenantry_copy_126e7328c9f97021'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION drizzle.__tenantry_copy_126e7328c9f97021();
ALTER TABLE public.orders ENABLE ALWAYS TRIGGER __tenantry_copy_126e7328c9f97021;
CREATE TRIGGER noted AFTER INSERT ON public.orders FOR EACH ROW WHEN ((new.total > (0)::numeric)) EXECUTE FUNCTION public.note();
CREATE TRIGGER noted AFTER INSERT ON "tenant_was-database".orders FOR EACH ROW WHEN ((new.total > (0)::numeric)) EXECUTE FUNCTION "tenant_was-database".note();
CREATE TRIGGER __tenantry_copy_df0ad6e43880f09c BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON "tenant_was-schema".__drizzle_migrations FOR EACH STATEMENT WHEN (
        CASE
            WHEN (true IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 1686773360)) THEN true
            ELSE (pg_sequence_last_value('"tenant_was-schema".__tenantry_copy_df0ad6e43880f09c'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c();
ALTER TABLE "tenant_was-schema".__drizzle_migrations ENABLE ALWAYS TRIGGER __tenantry_copy_df0ad6e43880f09c;
CREATE TRIGGER __tenantry_copy_df0ad6e43880f09c BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON "tenant_was-schema".audit FOR EACH STATEMENT WHEN (
        CASE
            WHEN (true IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 1686773360)) THEN true
            ELSE (pg_sequence_last_value('"tenant_was-schema".__tenantry_copy_df0ad6e43880f09c'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c();
ALTER TABLE "tenant_was-schema".audit ENABLE ALWAYS TRIGGER __tenantry_copy_df0ad6e43880f09c;
CREATE TRIGGER __tenantry_copy_df0ad6e43880f09c BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON "tenant_was-schema".customers FOR EACH STATEMENT WHEN (
        CASE
            WHEN (true IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 1686773360)) THEN true
            ELSE (pg_sequence_last_value('"tenant_was-schema".__tenantry_copy_df0ad6e43880f09c'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c();
ALTER TABLE "tenant_was-schema".customers ENABLE ALWAYS TRIGGER __tenantry_copy_df0ad6e43880f09c;
CREATE TRIGGER __tenantry_copy_df0ad6e43880f09c BEFORE INSERT OR DELETE OR UPDATE OR TRUNCATE ON "tenant_was-schema".orders FOR EACH STATEMENT WHEN (
        CASE
            WHEN (true IS NOT TRUE) THEN false
            WHEN (NOT pg_try_advisory_xact_lock_shared(1952804454, 1686773360)) THEN true
            ELSE (pg_sequence_last_value('"tenant_was-schema".__tenantry_copy_df0ad6e43880f09c'::regclass) IS DISTINCT FROM 1)
        END) EXECUTE FUNCTION "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c();
ALTER TABLE "tenant_was-schema".orders ENABLE ALWAYS TRIGGER __tenantry_copy_df0ad6e43880f09c;
CREATE TRIGGER noted AFTER INSERT ON "tenant_was-schema".orders FOR EACH ROW WHEN ((new.total > (0)::numeric)) EXECUTE FUNCTION "tenant_was-schema".note();
ALTER TABLE ONLY public.customers
    ADD CONSTRAINT customers_tenant_id_last_order_fkey FOREIGN KEY (tenant_id, last_order) REFERENCES public.orders(tenant_id, id);
ALTER TABLE ONLY public.orders
    ADD CONSTRAINT orders_tenant_id_customer_fkey FOREIGN KEY (tenant_id, customer) REFERENCES public.customers(tenant_id, id);
ALTER TABLE ONLY "tenant_was-database".customers
    ADD CONSTRAINT customers_tenant_id_last_order_fkey FOREIGN KEY (tenant_id, last_order) REFERENCES "tenant_was-database".orders(tenant_id, id);
ALTER TABLE ONLY "tenant_was-database".orders
    ADD CONSTRAINT orders_tenant_id_customer_fkey FOREIGN KEY (tenant_id, customer) REFERENCES "tenant_was-database".customers(tenant_id, id);
ALTER TABLE ONLY "tenant_was-schema".customers
    ADD CONSTRAINT customers_tenant_id_last_order_fkey FOREIGN KEY (tenant_id, last_order) REFERENCES "tenant_was-schema".orders(tenant_id, id);
ALTER TABLE ONLY "tenant_was-schema".orders
    ADD CONSTRAINT orders_tenant_id_customer_fkey FOREIGN KEY (tenant_id, customer) REFERENCES "tenant_was-schema".customers(tenant_id, id);
ALTER TABLE public.audit ENABLE ROW LEVEL SECURITY;
ALTER TABLE public.customers ENABLE ROW LEVEL SECURITY;
ALTER TABLE public.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON public.audit USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON public.customers USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON public.orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
ALTER TABLE "tenant_was-database".audit ENABLE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-database".customers ENABLE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-database".orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON "tenant_was-database".audit USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON "tenant_was-database".customers USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON "tenant_was-database".orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
ALTER TABLE "tenant_was-schema".audit ENABLE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-schema".customers ENABLE ROW LEVEL SECURITY;
ALTER TABLE "tenant_was-schema".orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON "tenant_was-schema".audit USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON "tenant_was-schema".customers USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY own ON "tenant_was-schema".orders USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
GRANT USAGE ON SCHEMA "tenant_was-database" TO frozen_app;
GRANT USAGE ON SCHEMA "tenant_was-schema" TO frozen_app;
GRANT SELECT ON SEQUENCE drizzle.__tenantry_copy_126e7328c9f97021 TO PUBLIC;
GRANT SELECT ON SEQUENCE drizzle.__tenantry_copy_709ea17644287491 TO PUBLIC;
GRANT SELECT ON SEQUENCE drizzle.__tenantry_copy_efc5ca4cb2128e48 TO PUBLIC;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.customers_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE public.orders_id_seq TO frozen_app;
GRANT SELECT ON SEQUENCE "tenant_was-database".__tenantry_copy_df0ad6e43880f09c TO PUBLIC;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE "tenant_was-database".audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE "tenant_was-database".customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE "tenant_was-database".customers_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE "tenant_was-database".orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE "tenant_was-database".orders_id_seq TO frozen_app;
GRANT SELECT ON SEQUENCE "tenant_was-schema".__tenantry_copy_df0ad6e43880f09c TO PUBLIC;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE "tenant_was-schema".audit TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE "tenant_was-schema".customers TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE "tenant_was-schema".customers_id_seq TO frozen_app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE "tenant_was-schema".orders TO frozen_app;
GRANT SELECT,USAGE ON SEQUENCE "tenant_was-schema".orders_id_seq TO frozen_app;
