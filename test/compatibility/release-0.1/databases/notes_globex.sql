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
ALTER SCHEMA drizzle OWNER TO postgres;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE drizzle.__drizzle_migrations (
    id integer NOT NULL,
    hash text NOT NULL,
    created_at bigint
);
ALTER TABLE drizzle.__drizzle_migrations OWNER TO postgres;
CREATE SEQUENCE drizzle.__drizzle_migrations_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER TABLE drizzle.__drizzle_migrations_id_seq OWNER TO postgres;
ALTER SEQUENCE drizzle.__drizzle_migrations_id_seq OWNED BY drizzle.__drizzle_migrations.id;
CREATE TABLE public.notes (
    id integer NOT NULL,
    text text NOT NULL,
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL
);
ALTER TABLE public.notes OWNER TO postgres;
ALTER TABLE public.notes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.notes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.tags (
    tenant_id text DEFAULT NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text) NOT NULL,
    note_id integer NOT NULL,
    name text NOT NULL
);
ALTER TABLE public.tags OWNER TO postgres;
ALTER TABLE ONLY drizzle.__drizzle_migrations ALTER COLUMN id SET DEFAULT nextval('drizzle.__drizzle_migrations_id_seq'::regclass);
INSERT INTO drizzle.__drizzle_migrations VALUES (1, '56053137dd30b3e687d9d4fb8b84ad22f4dda45bdb0743e16f46fb56e2c6c080', 1797854493793);
INSERT INTO drizzle.__drizzle_migrations VALUES (2, 'cf10611d9e42ae32a9c0c7ea0a19b753e23e03388483a3d81779bed50bc62355', 1797855204301);
INSERT INTO drizzle.__drizzle_migrations VALUES (3, 'a596cd5fd4bd65fcc003d32500b786698f1b681e7e28cf6a137f2693e435be09', 1797855226670);
INSERT INTO public.notes OVERRIDING SYSTEM VALUE VALUES (1, 'Kept by globex', 'globex');
INSERT INTO public.tags VALUES ('globex', 1, 'old');
INSERT INTO public.tags VALUES ('globex', 1, 'globex');
SELECT pg_catalog.setval('drizzle.__drizzle_migrations_id_seq', 3, true);
SELECT pg_catalog.setval('public.notes_id_seq', 1, true);
ALTER TABLE ONLY drizzle.__drizzle_migrations
    ADD CONSTRAINT __drizzle_migrations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.notes
    ADD CONSTRAINT notes_of_tenant UNIQUE (tenant_id, id);
ALTER TABLE ONLY public.notes
    ADD CONSTRAINT notes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.tags
    ADD CONSTRAINT tags_once_per_note PRIMARY KEY (tenant_id, note_id, name);
ALTER TABLE ONLY public.tags
    ADD CONSTRAINT tags_tenant_id_note_id_notes_tenant_id_id_fk FOREIGN KEY (tenant_id, note_id) REFERENCES public.notes(tenant_id, id) ON DELETE CASCADE;
ALTER TABLE public.notes ENABLE ROW LEVEL SECURITY;
ALTER TABLE public.tags ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenant_isolation ON public.notes USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text))) WITH CHECK ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
CREATE POLICY tenant_isolation ON public.tags USING ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text))) WITH CHECK ((tenant_id = NULLIF(current_setting('tenantry.tenant_id'::text, true), ''::text)));
