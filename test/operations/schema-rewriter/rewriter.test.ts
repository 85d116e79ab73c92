import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { applyEdits } from '../../../src/operations/schema-rewriter/edits.js'
import { readStatements } from '../../../src/operations/schema-rewriter/statements.js'

const alone = {
  sharedSchemas: [],
  publicIsTaken: false,
  extensionNames: new Set<string>(),
  sharedNames: new Set<string>(),
}
const rewrite = (sql, schema = 't') =>
  readStatements(sql).map(({ text, edits }) => applyEdits(text, edits, { ...alone, schema }))
const refusals = (sql, isolation) =>
  readStatements(sql).flatMap((each) => each.refusals.filter(({ under }) => under.includes(isolation)))

describe('the rewriter', () => {
  it.each([
    ['select "public"."a", PUBLIC . b', 'select "t"."a", "t" . b'],
    ['ALTER TABLE "x" SET SCHEMA public', 'ALTER TABLE "x" SET SCHEMA "t"'],
    ['grant select on all tables in schema public to public', 'grant select on all tables in schema "t" to public'],
    ['create schema if not exists public', 'create schema if not exists "t"'],
    [`select nextval('"public"."s"'), 'public.x'::regclass`, `select nextval('"t"."s"'), '"t".x'::regclass`],
    [
      `DO $$ BEGIN CREATE TYPE "public"."m" AS ENUM('public.a'); EXCEPTION WHEN duplicate_object THEN null; END $$`,
      `DO $$ BEGIN CREATE TYPE "t"."m" AS ENUM('public.a'); EXCEPTION WHEN duplicate_object THEN null; END $$`,
    ],
    [
      'create function public.f(language text) returns int as $f$ select public.g($$public.x$$) $f$ language sql',
      'create function "t".f(language text) returns int as $f$ select "t".g($$public.x$$) $f$ language sql',
    ],
    ["do $$ begin execute 'drop table public.a'; end $$", `do $$ begin execute 'drop table "t".a'; end $$`],
    ['grant usage on schema public, public to a', 'grant usage on schema "t", "t" to a'],
    ['select from drizzle.__drizzle_migrations', 'select from "t".__drizzle_migrations'],
    ['\\restrict 9aB\nSET search_path = public, pg_catalog', 'SET search_path = "t", pg_catalog'],
    [
      "do $$ begin set local search_path to public; perform set_config('search_path', 'public', true); end $$",
      `do $$ begin set local search_path to "t"; perform set_config('search_path', '"t"', true); end $$`,
    ],
  ])('redirects %s', (sql, expected) => expect(rewrite(sql)).toEqual([expected]))

  it.each([
    `insert into a values ('"public".x', $$public.x$$, E'\\'public.x')`,
    `select E'a'\n'\\' public.x'`,
    'select "Public".a, republic.a, public$.a, a.public.b, "a""public".b /* /* */ public.a */ from public',
    'create policy p on a to public using (true)',
    "update settings set schema_name = 'public' where table_schema = 'public'",
    "select 'pg_class'::regclass, pg_class, a is distinct from pg_type from a",
    "create view v as select from pg_enum where enumlabel = 'public'",
    "do $$ declare r pg_class%rowtype; v text := 'public.a'; begin execute format('insert into a values (%L, %L)', v, 'public'); end $$",
    'alter role a set search_path to public',
    'create extension citext with schema public',
    "create function f() returns int language plv8 as $$ return public.x // it's $$",
    'create function f() returns int begin atomic select case when true then 1 end; select 2; end',
    'create rule r as on insert to a do (select 1; select 2)',
  ])('leaves alone, as one statement, %s', (sql) => expect(rewrite(sql)).toEqual([sql]))

  it('reads a first migration that drizzle-kit pull commented out as empty', () => {
    expect(
      rewrite('-- Current sql file\n/*\nCREATE TABLE a ();--> statement-breakpoint\nCREATE TABLE b ();\n*/'),
    ).toEqual([])
  })

  it.each([
    ['reindex (verbose) database a', 'row', 'REINDEX'],
    ['begin; select 1; ROLLBACK', 'database', 'ROLLBACK'],
    ['\\connect other\nselect 1', 'database', '\\connect is a command of psql'],
    ['ALTER ROLE "a" RENAME TO "b"', 'database', 'ALTER ROLE'],
    ['create event trigger e on ddl_command_end execute function f()', 'schema', 'all tenants share'],
    ['create trigger t after insert on auth.users execute function public.f()', 'schema', 'all tenants share'],
    ['do $$ begin create publication p for table a; end $$', 'schema', 'CREATE PUBLICATION in a block'],
    ["do $$ begin execute 'select from information_schema.' || v; end $$", 'schema', 'from pieces'],
    ["select from pg_tables where schemaname like 'public%'", 'schema', 'current_schema()'],
    ['create view v as select relname from pg_class; select from public.v', 'schema', 'the view "v"'],
    ['begin isolation level serializable', 'database', 'isolation level'],
    ['copy a (b) from stdin', 'database', 'COPY'],
    ["select 'a", 'database', 'a string is never closed'],
    ['set row_security = on', 'row', 'row_security'],
    ['drop schema public cascade', 'schema', "can't drop or rename"],
    ['ALTER TABLE "reference"."a" SET SCHEMA public', 'schema', 'all tenants share'],
    ['ALTER TABLE "public"."a" SET SCHEMA "reference"', 'schema', 'all tenants share'],
    ['alter table reference.a add foreign key (b) references "public"."b"', 'schema', 'all tenants share'],
    ['drop server if exists remote cascade', 'schema', 'DROP SERVER'],
    ['drop extension citext cascade', 'schema', 'DROP EXTENSION'],
  ])('refuses %s under %s', (sql, isolation, named) => {
    expect(refusals(sql, isolation)[0]?.reason).toContain(named)
  })

  it.each([
    'savepoint a; rollback to savepoint a',
    "create view v as select from pg_tables where schemaname = 'public'; select from v",
    'refresh materialized view concurrently a',
    'create index "concurrently" on a (b)',
    "create function f() returns int set search_path from current language sql as 'select 1'",
    "do $$ begin raise notice 'see public.a'; end $$",
    'create table a (c text references reference.countries)',
  ])('accepts %s', (sql) => expect(refusals(sql, 'schema')).toEqual([]))

  it.each([
    ['create unique index i on only "reference"."a" (b)', 'shared'],
    ['create policy p on reference.a using (true)', 'shared'],
    ['comment on column reference.a.b is null', 'shared'],
    ['with x as (select 1) insert into reference.a select * from x', 'shared'],
    ['do $$ begin if true then alter table reference.a add b int; end if; end $$', 'shared'],
    ['drop user mapping if exists for public server remote', 'shared'],
    ['drop text search configuration if exists reference.french cascade', 'shared'],
    ["select cron.unschedule(jobid) from cron.job where jobname = 'purge'", 'shared call'],
    ['select cron.schedule(name, at, command) from jobs', 'own'],
    ['comment on column a.b is null', 'own'],
    ['insert into a select * from reference.a on conflict (b) do update set b = 1', 'own'],
    ['create function f() returns void language sql as $$ delete from reference.a $$', 'own'],
  ])('takes %s as %s', (sql, kind) => expect(readStatements(sql)[0].kind).toBe(kind))
})

describe('over random scripts, the rewriter', () => {
  const TRAPS = [
    '"public".',
    'public.',
    "'",
    '"',
    '\\',
    ';',
    '$$',
    '$a$',
    '/*',
    '*/',
    '--',
    '\n',
    '\r',
    '(',
    'é😀',
    ' ',
  ]
  const noise = fc.array(fc.constantFrom(...TRAPS, '--> statement-breakpoint'), { maxLength: 6 }).map((a) => a.join(''))
  const quoted = (name) => `"${name.replaceAll('"', '""')}"`

  // Each piece knows what it must become, so the expected text owes nothing to the lexer.
  const kept = fc
    .oneof(
      noise.map((text) => `'${text.replaceAll("'", "''")}'`),
      noise.map((text) => `E'${text.replace(/['\\]/g, '\\$&')}'`),
      noise.map((text) => `$q$${text} $q$`),
      noise.map((text) => `${quoted(`x${text}`)}.a`),
      noise.map((text) => text.replace(/[*/]/g, '')).map((text) => `/* ${text} /* ${text} */ ${text} */ 1`),
      noise.map((text) => `-- ${text.replace(/[\r\n]/g, '')}\n1`),
      fc.constantFrom('public', 'a.public.b', 'public_a.b', 'épublic.b', 'a$$b', '$1', '"PUBLIC".a'),
    )
    .map((text) => () => text)
  const named = fc.tuple(fc.constantFrom('public', 'PUBLIC', '"public"'), fc.constantFrom('.', ' . ', '/* . */.')).map(
    ([name, dot]) =>
      (schema) =>
        `${schema ? quoted(schema) : name}${dot}"a"`,
  )
  const sequence = fc.constant((schema) => `nextval('${schema ? quoted(schema).replaceAll("'", "''") : 'public'}.s')`)
  const statement = fc
    .tuple(fc.array(fc.oneof(kept, named, sequence), { minLength: 1, maxLength: 6 }), fc.boolean())
    .map(([pieces, inBlock]) => (schema) => {
      const list = pieces.map((piece) => piece(schema)).join(', ')
      return inBlock ? `DO $body$ BEGIN PERFORM ${list}; END $body$` : `SELECT ${list}`
    })
  const separator = fc.constantFrom(';', ';\r\n', ';--> statement-breakpoint\n', '\n--> statement-breakpoint\n', ';;')

  it('splits at the ends of statements, and changes the names of the schema and nothing else', () => {
    const schemas = fc.constantFrom('tenant_a', 'tenant_a-b', `o'"dd; --`)
    const property = fc.property(
      fc.array(statement, { maxLength: 5 }),
      separator,
      schemas,
      (script, between, schema) => {
        const sql = script.map((each) => each(undefined)).join(between)
        expect(rewrite(sql, schema)).toEqual(script.map((each) => each(schema)))
      },
    )
    fc.assert(property, { seed: 20_260_101, numRuns: 1500 })
  })

  it('reads or refuses any text, and never throws', () => {
    const words = fc.constantFrom(
      ...TRAPS,
      'do ',
      'create ',
      'function ',
      'as ',
      'drop ',
      'table ',
      'e',
      ',',
      '.',
      ')',
      'execute ',
      'format',
      "'public'",
      ' from pg_class ',
      '::regclass',
      '=',
    )
    const property = fc.property(fc.array(words, { maxLength: 20 }), (parts) => {
      const sql = parts.join('')
      for (const { text, refusals } of readStatements(sql)) {
        expect(text === '' ? refusals.length > 0 : sql.includes(text)).toBe(true)
      }
    })
    fc.assert(property, { seed: 20_260_102, numRuns: 3000 })
  })
})
