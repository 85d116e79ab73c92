import { describe, expect, it } from 'vitest'
import { asTenant, column } from '../deployment.js'
import {
  compareWithDrizzle,
  createPlain,
  errors,
  migrated,
  migrateWithDrizzle,
  structureOf,
  withFiles,
} from './comparison.js'

/** Makes something if a look-up finds nothing, as migrations that are meant to be run twice do. */
const unless = (lookup, statement) => `DO $$ BEGIN IF NOT EXISTS (${lookup}) THEN ${statement}; END IF; END $$;`
const addColumn = (name) => `ALTER TABLE posts ADD COLUMN ${name} int`
const block = (declarations, body) => `DO $do$ DECLARE ${declarations} BEGIN ${body} END $do$;`

const TABLES = `
CREATE TABLE posts (id serial PRIMARY KEY, title text, schema_name text, audience text DEFAULT 'public');
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$;`

const CATALOGS = [
  unless(`SELECT FROM pg_constraint WHERE conname = 'k'`, 'ALTER TABLE posts ADD CONSTRAINT k CHECK (id > 0)'),
  unless(`SELECT 1 FROM pg_type WHERE typname = 'seen'`, `CREATE TYPE "public"."seen" AS ENUM ('private')`),
  unless(
    `SELECT FROM pg_enum e JOIN pg_catalog.pg_type AS t ON t.oid = e.enumtypid WHERE typname = 'seen' AND enumlabel = 'public'`,
    `ALTER TYPE seen ADD VALUE 'public'`,
  ),
  unless(`SELECT FROM pg_enum WHERE enumlabel = 'team'`, `ALTER TYPE seen ADD VALUE 'team'`),
  unless(`SELECT FROM "pg_catalog"."pg_class" WHERE pg_catalog.pg_class.relname = 'tags'`, 'CREATE TABLE tags ()'),
  unless(`SELECT FROM PG_INDEXES WHERE pg_indexes.indexname = 'by_title'`, 'CREATE INDEX by_title ON posts (title)'),
  unless(`SELECT FROM pg_tables WHERE tablename = 'likes'`, 'CREATE TABLE likes ()'),
  unless(`SELECT FROM pg_views WHERE viewname = 'titles'`, 'CREATE VIEW titles AS SELECT title FROM posts'),
  unless(`SELECT FROM pg_sequences WHERE sequencename = 'tickets'`, 'CREATE SEQUENCE tickets'),
  unless(`SELECT FROM pg_policies WHERE policyname = 'p'`, 'CREATE POLICY p ON posts TO public USING (true)'),
  unless(`SELECT FROM pg_policy WHERE polname = 'q'`, 'CREATE POLICY q ON posts USING (true)'),
  unless(
    `SELECT FROM pg_trigger WHERE tgname = 't'`,
    'CREATE TRIGGER t BEFORE UPDATE ON posts FOR EACH ROW EXECUTE FUNCTION public.touch()',
  ),
  unless(`SELECT FROM pg_proc WHERE proname = 'one'`, `CREATE FUNCTION one() RETURNS int LANGUAGE sql AS 'select 1'`),
  unless(`SELECT FROM pg_class c, pg_attribute a WHERE attrelid = c.oid AND attname = 'a1'`, addColumn('a1')),
  unless(`SELECT FROM (pg_attribute JOIN pg_class ON attrelid = oid) WHERE attname = 'a2'`, addColumn('a2')),
  unless(`SELECT FROM information_schema.columns WHERE columns.column_name = 'a3'`, addColumn('a3')),
  unless(`SELECT FROM pg_description WHERE description = 'Ours'`, `COMMENT ON TABLE posts IS 'Ours'`),
  unless(
    `SELECT FROM information_schema.table_constraints tc JOIN information_schema.key_column_usage USING (constraint_name)
      WHERE tc.constraint_name = 'u'`,
    'ALTER TABLE posts ADD CONSTRAINT u UNIQUE (title)',
  ),
  // The ledger lies in a tenant's schema, and must not be counted.
  `DO $$ BEGIN EXECUTE 'CREATE TABLE count_' || (SELECT count(*) FROM pg_tables WHERE schemaname = 'public') || ' ()'; END $$;`,
]

const hasPosts = (condition) => `SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relname = 'posts' AND ${condition}`
const SPELLINGS = [
  `nspname = 'public'`,
  `'public' = n.nspname`,
  `'public'::name = nspname`,
  `nspname::text IN ('auth', 'public')`,
  `nspname = ANY (ARRAY['public'])`,
  `nspname = ANY ('{auth,public}')`,
  `nspname LIKE 'public'`,
  `lower(nspname) = $q$public$q$`,
  `NOT nspname <> 'public'`,
  `nspname IS NOT DISTINCT FROM 'public'`,
  `(nspname, relname) = ('public', 'posts')`,
  `nspname || '.' || relname = 'public.posts'`,
  `relnamespace = 'public'::regnamespace`,
  `relnamespace = CAST('public' AS pg_catalog.regnamespace)`,
  `relnamespace = to_regnamespace('public')`,
  `relnamespace::regnamespace::text = 'public'`,
  `relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = 'public')`,
  `current_schema() = 'public'`,
  `EXISTS (SELECT FROM pg_indexes WHERE indexdef LIKE '% ON public.posts USING %')`,
  `c.oid = 'public.posts'::pg_catalog.regclass`,
  `c.oid = CAST('"public"."posts"' AS regclass)`,
  `c.oid = to_regclass(format('%I.%I', 'public', 'posts'))`,
  `c.oid = ('public.' || relname)::regclass`,
  `has_table_privilege('public.posts', 'select')`,
].map(
  (condition, index) =>
    `DO $$ BEGIN IF EXISTS (${hasPosts(condition)}) THEN ${addColumn(`s${index}`)}; END IF; END $$;`,
)

const DYNAMIC = [
  block(
    'n int;',
    `EXECUTE 'SELECT count(*) FROM pg_attribute WHERE attname = ''d1''' INTO n; IF n = 0 THEN EXECUTE 'ALTER TABLE public.posts ADD d1 int'; END IF;`,
  ),
  block(
    'n int;',
    `EXECUTE format(E'SELECT count(*) FROM information_schema.columns\\n WHERE table_schema = \\'public\\' AND table_name = %L', 'posts') INTO n;
    EXECUTE format('ALTER TABLE %I.%I ADD %I int', 'public', 'posts', 'd2_' || n);`,
  ),
  block(
    `home text := 'public'; command text;`,
    `IF EXISTS (SELECT FROM pg_tables WHERE schemaname = home AND tablename = 'posts') THEN
      command := 'ALTER TABLE ' || quote_ident(home) || '.posts ADD d3 text DEFAULT ' || quote_literal('public.kept');
      EXECUTE command; END IF;`,
  ),
  block(
    'r record;',
    `FOR r IN SELECT 'ALTER TABLE public.' || tablename || ' ADD d4 int' AS command FROM pg_tables WHERE schemaname = 'public' LOOP
      EXECUTE r.command; END LOOP;`,
  ),
  block(
    't text;',
    `FOREACH t IN ARRAY ARRAY['public.tags', 'public.likes'] LOOP EXECUTE format('ALTER TABLE %s ADD d5 int', t); END LOOP;`,
  ),
  block(
    'n int;',
    `EXECUTE 'SELECT count(*) FROM pg_tables WHERE schemaname = $1' INTO n USING 'public'; EXECUTE $x$ALTER TABLE public.posts ADD d6_$x$ || n || ' int';`,
  ),
  `DO 'BEGIN IF NOT EXISTS (SELECT FROM pg_attribute WHERE attname = ''d7'') THEN ALTER TABLE public.posts ADD d7 int; END IF; END';`,
]

const STORED = `
CREATE FUNCTION has_column(wanted text, home text DEFAULT 'public') RETURNS boolean LANGUAGE sql AS $$
  SELECT EXISTS (SELECT FROM information_schema.columns WHERE column_name = wanted AND table_schema = home) $$;
CREATE FUNCTION has_key(wanted text) RETURNS boolean LANGUAGE sql AS $$
  SELECT EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE conname = wanted) $$;
CREATE FUNCTION has_label(wanted text) RETURNS boolean RETURN EXISTS (SELECT FROM pg_enum WHERE enumlabel = wanted);
CREATE PROCEDURE add_key(wanted text, command text) LANGUAGE plpgsql AS $$
  BEGIN IF NOT has_key(wanted) THEN EXECUTE command; END IF; END $$;
CREATE FUNCTION count_posts() RETURNS bigint LANGUAGE sql SECURITY DEFINER SET search_path = public, pg_temp
  AS 'SELECT count(*) FROM posts';
ALTER FUNCTION touch() SET search_path TO 'public';
CREATE VIEW own_tables AS SELECT tablename FROM pg_tables WHERE schemaname = 'public';
${unless(`SELECT FROM pg_class WHERE relname = 'all_types'`, 'CREATE VIEW all_types AS SELECT typname FROM pg_type')}`

const CALLS = `
CREATE TABLE a_log (audience text CHECK (audience = 'public'));
DO $$ BEGIN IF NOT has_label('late') THEN ALTER TYPE seen ADD VALUE 'late'; END IF; END $$;
CALL add_key('f1', 'ALTER TABLE public.posts ADD CONSTRAINT f1 CHECK (id < 100)');
DO $$ BEGIN IF has_column('title') AND has_column('title', 'public') THEN ${addColumn('f2')}; END IF; END $$;
INSERT INTO posts (title, schema_name) VALUES ('public.kept', 'public');
DO $$ BEGIN IF EXISTS (SELECT FROM pg_class WHERE relname = 'posts') THEN
  UPDATE posts SET audience = 'public' WHERE schema_name = 'public'; END IF; END $$;
INSERT INTO a_log SELECT 'public' WHERE EXISTS (SELECT FROM pg_tables WHERE schemaname = 'public');
SET search_path TO public;
CREATE TABLE after_set ();
RESET search_path;
CREATE TABLE after_reset ();
SELECT set_config('search_path', '"$user", public', false);
CREATE TABLE after_config ();
RESET ALL;
CREATE TABLE after_all ();`

describe("a schema tenant's migration", () => {
  it("gives what drizzle's migrator gives a database of its own, however it looks things up", async () => {
    const d = await withFiles(TABLES, CATALOGS.join('\n'), SPELLINGS.join('\n'), DYNAMIC.join('\n'), STORED, CALLS)
    const { tenancy, expected } = await compareWithDrizzle(d)

    expect(expected.filter((line) => /^column posts \d+ s\d/.test(line))).toHaveLength(SPELLINGS.length)
    expect(
      await asTenant(tenancy, 'b-2', 'select title, schema_name, audience, count_posts()::int from posts'),
    ).toEqual([{ title: 'public.kept', schema_name: 'public', audience: 'public', count_posts: 1 }])
  }, 90_000)

  it('sees the shared schemas, and shares extensions and publications with the other tenants', async () => {
    const d = await withFiles(
      `CREATE SCHEMA reference; CREATE TABLE reference.countries (code text PRIMARY KEY);
      CREATE EXTENSION IF NOT EXISTS citext WITH SCHEMA public;
      ${unless(`SELECT FROM pg_extension WHERE extname = 'pg_trgm'`, 'CREATE EXTENSION pg_trgm; CREATE TABLE IF NOT EXISTS a ()')}
      DO $$ BEGIN EXECUTE 'CREATE EXTENSION unaccent'; END $$;
      CREATE TABLE IF NOT EXISTS a ();
      CREATE TABLE public.people (mail public.citext PRIMARY KEY, name text);
      CREATE INDEX by_name ON people USING gin (name public.gin_trgm_ops);
      CREATE FUNCTION near(a text) RETURNS real LANGUAGE sql SET search_path = public AS $$ SELECT similarity(a, a) $$;
      CREATE FUNCTION plain(a text) RETURNS text LANGUAGE sql AS $$ SELECT public.unaccent('public.unaccent', a) $$;
      CREATE PUBLICATION changes FOR TABLE people;`,
      `DO $$ BEGIN IF EXISTS (SELECT FROM pg_tables WHERE tablename = 'countries') THEN
        ALTER TABLE people ADD country text REFERENCES reference.countries; END IF; END $$;
      DROP PUBLICATION IF EXISTS changes; CREATE PUBLICATION changes FOR TABLE a WITH (publish = 'insert');
      CREATE PUBLICATION more; ALTER PUBLICATION more ADD TABLE a; ALTER PUBLICATION more SET TABLE public.people;
      DROP EXTENSION unaccent;`,
    )
    const { tenancy, expected, warnings } = await compareWithDrizzle(d, {
      keys: { sharedSchemas: ['public', 'reference'] },
    })
    expect(expected.filter((line) => line.startsWith('published'))).toEqual([
      'published changes a',
      'published more people',
    ])
    expect(column(await asTenant(tenancy, 'b-2', "select near('a')"))).toEqual([1])
    expect(warnings).toMatchObject([
      { tenants: ['a', 'b-2'], problem: expect.stringMatching(/^0000_file.sql:3: A block makes the extension/) },
      { tenants: ['a', 'b-2'], problem: expect.stringMatching(/^0001_file.sql:3: DROP PUBLICATION/) },
      { tenants: ['a', 'b-2'], problem: expect.stringMatching(/^0001_file.sql:5: DROP EXTENSION was left out/) },
    ])
  }, 90_000)

  it("neither sees nor drops the application's old tables in a public schema that it shares", async () => {
    const d = await withFiles(
      `DROP TABLE IF EXISTS posts; CREATE TABLE posts (id int); INSERT INTO posts VALUES (1);
      ${CATALOGS[0]} DO $$ BEGIN IF to_regclass('tags') IS NULL THEN CREATE TABLE tags (); END IF; END $$;`,
    )
    const connectionString = await createPlain(d, 'both')
    await migrateWithDrizzle(connectionString, d.migrations)
    await migrated(await d.open([d.tenant('s', 'schema', { connectionString, sharedSchemas: ['public'] })]))
    expect(await structureOf(connectionString, 'tenant_s')).toEqual(await structureOf(connectionString))
    expect(await d.sql('both', 'select from public.posts')).toHaveLength(1)
  })

  it('can read every system catalog that is scoped, and finds no other tenant in it', async () => {
    const d = await withFiles(TABLES + CATALOGS.join('\n'))
    const tenancy = await d.open([d.tenant('first', 'schema'), d.tenant('second', 'schema')])
    await migrated(tenancy)
    const relations = await d.sql(
      'schemas',
      `select oid::regclass::text from pg_class where relkind in ('r', 'v') and has_table_privilege('${d.owner.name}', oid, 'select')
        and relnamespace in ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
        and relname !~ '^(_pg_|pg_(stat_activity|settings|cursors|prepared_statements|locks)$)'`,
    )
    const asserts = column(relations).map(
      (name) => `ASSERT NOT EXISTS (SELECT FROM ${name} AS seen WHERE seen::text ~ 'tenant_f[i]rst'), '${name}';`,
    )
    d.addMigration('0001_all', `DO $$ BEGIN ${asserts.join('\n')} END $$`)
    await migrated(tenancy, { tenants: ['second'] })
  })

  it('is refused by file and line, before any change, where it cannot be kept to the tenant', async () => {
    const d = await withFiles(
      TABLES,
      [
        block('n int;', `EXECUTE format('SELECT count(*) FROM %s', 'pg_class') INTO n;`),
        `SELECT FROM pg_tables JOIN (VALUES ('public')) AS wanted (name) ON name = schemaname;`,
        `DELETE FROM pg_enum WHERE enumlabel = 'old';`,
        'SET search_path TO reference, public;',
      ].join('\n'),
    )
    const report = await (await d.open([d.tenant('a', 'schema')])).migrate({ createDatabases: true })
    expect(errors(report)[0].split('\n').slice(1)).toEqual([
      expect.stringMatching(/^0001_file.sql:1: It builds SQL from pieces/),
      expect.stringMatching(/^0001_file.sql:2: .*current_schema\(\)/),
      expect.stringMatching(/^0001_file.sql:3: It writes to the system catalog pg_enum/),
      expect.stringMatching(/^0001_file.sql:4: It puts the schema "reference" first/),
    ])
    expect(report.targets[0].applied).toEqual([])
  })
})
