import { createHash } from 'node:crypto'
import { readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { readMigrationFiles } from '../../../src/operations/migrations/migration-files.js'
import { Routines } from '../../../src/operations/schema-rewriter/routines.js'
import { readingStatements, readStatements } from '../../../src/operations/schema-rewriter/statements.js'
import { asSuperuser, asTenant, column } from '../deployment.js'
import { errors, migrated, withFiles } from './comparison.js'

describe('a folder', () => {
  it('is read once, and again after an edit that keeps the size and the time, or after a new file', async () => {
    const d = await withFiles('select 1')
    const [first, second] = await Promise.all([readMigrationFiles(d.migrations), readMigrationFiles(d.migrations)])
    expect(second).toBe(first)
    expect(await readMigrationFiles(d.migrations)).toBe(first)

    const path = join(d.migrations, '0000_file.sql')
    const { atime, mtime } = statSync(path)
    for (const text of ['select 2', 'select 3']) {
      writeFileSync(path, text)
      utimesSync(path, atime, mtime)
      expect((await readMigrationFiles(d.migrations))[0].statements[0].text).toBe(text)
    }
    d.addMigration('0001_file', 'select 4')
    expect(await readMigrationFiles(d.migrations)).toHaveLength(2)
  })

  it("has the hashes of each file's whole text, however long", async () => {
    const text = `-- é\r\n`.repeat(100_000)
    const d = await withFiles(`\uFEFF${text}`)
    const texts = [readFileSync(join(d.migrations, '0000_file.sql'), 'utf8'), text.replaceAll('\r', ''), text]
    const [{ hashes }] = await readMigrationFiles(d.migrations)
    expect(hashes).toEqual(texts.map((each) => createHash('sha256').update(each).digest('hex')))
  })
})

describe('a long statement', () => {
  const rows = Array.from({ length: 1000 }, (_, n) => `(${n}, 'glad'::public.mood, 'public')`).join(',\n')

  it("is read in pieces, and every row of it means the tenant's schema", async () => {
    const seed = `insert into public.notes values ${rows} on conflict (n) do update set mood = 'glad'::public.mood;
      update public.notes set word = 'x' from (values ${rows.replaceAll("'public'", '0')}) as v(n) where v.n = notes.n and v.n < 10`
    expect([...readingStatements(seed, new Routines())].length).toBeGreaterThan(30)
    const d = await withFiles(
      "create type public.mood as enum ('glad'); create table notes (n int primary key, mood public.mood, word text)",
      seed,
    )
    const tenancy = await d.open([d.tenant('a', 'schema')])
    await migrated(tenancy)
    expect(await asTenant(tenancy, 'a', 'select word, count(*)::int from notes group by 1 order by 1')).toEqual([
      { word: 'public', count: 990 },
      { word: 'x', count: 10 },
    ])
  })

  it('is shortened in a block, where only the rows and statements that need no change are passed over', async () => {
    const plain = Array.from({ length: 600 }, (_, n) => `(${n}, 'glad', 'it''s; commit; (')`)
    const each = plain.map((row) => `insert into notes values ${row};`).join('\n')
    const block = `do $$ begin if true then insert into public.notes values ${plain}, (0, 'glad'::public.mood, 'a'), ${plain};
      ${each} insert into notes values (0, 'glad'::public.mood, 'b'); ${each} end if; commit; end $$`
    const [{ gist, edits }] = readStatements(block)
    expect([gist.length < 500, edits.length]).toEqual([true, 3])
    const d = await withFiles(
      "create type mood as enum ('glad'); create table notes (n int, mood mood, word text)",
      block,
    )
    const tenancy = await d.open([d.tenant('a', 'schema')])
    await migrated(tenancy)
    expect(await asTenant(tenancy, 'a', 'select count(*)::int from notes')).toEqual([{ count: 2402 }])
  })

  it('is read however many calls of nextval it nests, or else refused by name', () => {
    const nested = (open) => readStatements(`select nextval(${open.repeat(20_000)}'public.s'${')'.repeat(20_001)}`)[0]
    expect(nested('nextval(').edits).toHaveLength(1)
    expect(nested('(').refusals[0].reason).toContain('nested too deeply')
  })
})

describe('SQL that Postgres takes', () => {
  it.each(['database', 'schema'])('is applied under %s', async (isolation) => {
    const [version] = column(await asSuperuser('postgres', 'show server_version_num'))
    const d = await withFiles(
      `create text search configuration public.words (copy = simple);
      create table docs (body text, search tsvector);
      create trigger index_docs before insert on docs for each row
        execute function tsvector_update_trigger('search', 'public.words', 'body');
      create function ends(r int4range) returns int begin atomic select upper(r) end; end;
      create function cases(r int4range) returns int begin atomic select upper(r) case; end;
      create table p (n int) partition by list (n); create table p1 partition of p default; create index by_n on p (n);
      insert into p values (1); reindex table p; insert into p values (2); reindex index public.by_n;
      ${Number(version) >= 150_000 ? 'cluster p using by_n;' : ''} ${Number(version) >= 180_000 ? 'vacuum only p, only docs' : ''}`,
      'insert into p values (3); reindex table docs; select 1 / 0',
    )
    const tenancy = await d.open([d.tenant('a', isolation)])
    expect(errors(await tenancy.migrate({ createDatabases: true }))).toEqual(['0001_file.sql:1: division by zero'])
    expect(column(await asTenant(tenancy, 'a', 'table p'))).toEqual([1, 2])
    const insert = "insert into docs (body) values ('hello') returning search::text, ends('[1,3)')"
    expect(await asTenant(tenancy, 'a', insert)).toEqual([{ search: "'hello':1", ends: 3 }])
  })

  it.each(['"public"."mood"', 'mood'])('is refused with both names if a shared table has the type %s', async (type) => {
    const d = await withFiles(
      `create type mood as enum ('glad'); create schema common; create table common.faces (m ${type})`,
    )
    const tenancy = await d.open([d.tenant('a', 'schema', { sharedSchemas: ['common'] })])
    expect(errors(await tenancy.migrate({ createDatabases: true }))).toEqual([
      expect.stringMatching(/"common.faces".*"mood"/),
    ])
  })
})
