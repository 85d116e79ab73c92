import { sql } from 'drizzle-orm'
import { beforeAll, expect, it } from 'vitest'
import { ddl, execute, failureOf, open, provision } from '../../fixtures.js'

let place
beforeAll(async () => {
  place = await provision('schema')
  await execute(
    place.url,
    `${await ddl()} insert into notes (text, tenant_id) values ('kept', 'first');
     create function public.twice(int) returns int language sql as 'select $1 * 2'; create domain public.label as text;
     create operator public.% (leftarg = int, rightarg = int, function = int4mod); create collation public.plain from "C";
     create schema reference; create table reference.countries as select 'NL' as code`,
  )
})

const spellings = (name) => [
  `truncate "${name}"."notes" cascade`,
  `truncate notes, ${name.toUpperCase()} /* a */ . notes`,
  `select * from\n${name}\n.notes`,
  `select 1 as "${name}" from ${name}.notes`,
  `select * from notes, ${name}.notes other`,
  `select * from (${name}.notes cross join samples)`,
  `select * from ${place.url.split('/').at(-1)}.${name}.notes`,
  `insert into ${name}.notes (text) values ('x')`,
  `update only ${name}.notes set text = 'x'`,
  `delete from notes using ${name}.samples`,
  `with gone as (delete from ${name}.notes returning 1) select 1`,
  `select 1; table ${name}.notes`,
  `create index on ${name}.notes (text)`,
  `create table child (id int references ${name}.notes (id))`,
  `comment on column ${name}.notes.text is 'x'`,
  `drop schema if exists tenant_acme, ${name} cascade`,
  `create table child (like ${name}.notes)`,
  `do $$ declare a int; begin a := 1; lock ${name}.notes; end $$`,
  `select * from U&"${name}".notes`,
  `alter table notes set schema ${name}`,
  `select setval('${name}.notes_id_seq', 1)`,
  `select pg_get_serial_sequence('"${name}".notes', 'id')`,
  `select '${name}.notes'::pg_catalog.regclass`,
  `select cast('${name}.notes' as regclass)`,
  sql`select nextval(${`${name}.notes_id_seq`})`,
  sql`select ${`${name}.notes`}::regclass`,
  `do $$ begin delete from ${name}.notes; end $$`,
  `do $$ begin execute format('truncate ${name}.%I', 'notes'); end $$`,
]

it.each(['public', 'tenant_globex', 'tenant_unknown', 'legacy'])(
  'refuses SQL that names %s, however it is spelled',
  async (name) => {
    const { db } = await open({
      tenants: [...place.tenants, { ...place.tenants[0], id: 'initech', schemaName: 'legacy' }],
    })
    const expected = { code: 'STATEMENT_REFUSED', message: expect.stringContaining(`schema "${name}"`) }
    for (const query of spellings(name))
      expect(await failureOf(db.execute(query)), String(query)).toMatchObject(expected)
    expect([...(await execute(place.url, 'select text from public.notes'))]).toEqual([{ text: 'kept' }])
  },
)

it("runs SQL that names a schema which is no tenant's, and warns once", async () => {
  const { db, of, logs } = await open({
    tenants: [...place.tenants, { ...place.tenants[0], id: 'initech', schemaName: 'org_initech' }],
  })
  for (const each of [db, db, (await of('globex')).db]) {
    expect([...(await each.execute('select code from reference.countries'))]).toEqual([{ code: 'NL' }])
  }
  expect(logs).toEqual([{ tenantId: 'acme', message: expect.stringMatching(/"reference".*sharedSchemas/) }])
  const namedAlike = (await of('initech')).db.execute('select from org_removed.notes')
  expect(await failureOf(namedAlike)).toMatchObject({ code: 'STATEMENT_REFUSED' })
})

it('lets a tenant name public if it lives there, or if public is shared', async () => {
  const [acme] = place.tenants
  for (const tenant of [
    { ...acme, schemaName: 'public' },
    { ...acme, sharedSchemas: ['public'] },
  ]) {
    const { db } = await open({ tenants: [tenant] })
    expect([...(await db.execute('select text from public.notes'))]).toEqual([{ text: 'kept' }])
  }
})

it('takes no table, alias, function, type or text for a foreign schema', async () => {
  const { db, unitOfWork, logs } = await open({ tenants: place.tenants })
  const queries = [
    'select tenant_acme.notes.id, notes.* from tenant_acme.notes',
    "select n.id, 1.5, 'public.notes' as public from notes n -- public.notes",
    'select extract(year from s.at), s.at is distinct from s.at, substring(n.text from n.id) from samples s, notes n',
    "select public.twice(2), 'a'::public.label, cast('a' as public.label) from public.twice(1) where twice.twice > 0",
    "insert into notes (id, text) values (1, 'a') on conflict (id) do update set text = excluded.text || notes.text",
    'with a as (select 1 as b) select a.b from a join lateral (select a.b) c on c.b = a.b order by a.b',
    "select c.relname from pg_catalog.pg_class c, information_schema.schemata where schema_name = 'public' limit 1",
    "select nextval('notes_id_seq'), 'tenant_acme.notes'::regclass",
    "comment on column notes.text is 'x'",
    'create sequence counter owned by notes.id',
    'do $$ declare r notes; t notes.text%type; begin select id into r.id from notes; t := r.text; end $$',
    "set local app.name = 'x'",
    'show app.name',
    'select 7 operator(public.%) 2, 1_000.50',
    "select 'a' collate public.plain, public.label 'a', 'public.label'::regtype, to_regproc('public.twice')",
    `select * from json_to_record('{}') as r (a public.label, b public.label[])`,
    "do $$ declare a public.label; b public.label := 'b'; begin end $$",
  ]
  await expect(unitOfWork.run(() => Promise.all(queries.map((query) => db.execute(query))))).resolves.toHaveLength(17)
  expect(logs).toEqual([])
})
