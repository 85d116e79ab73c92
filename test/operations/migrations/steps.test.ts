import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { describe, expect, it, onTestFinished } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { asTenant, column, createRole, hold, LEDGER_LOCK, query } from '../deployment.js'
import { compareWithDrizzle, errors, migrated, withFiles } from './comparison.js'

const BREAK = '--> statement-breakpoint\n'
const POLICY = `ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
  CREATE POLICY own ON notes USING (tenant_id = nullif(current_setting('tenantry.tenant_id', true), ''));`
const NOTES = `CREATE TYPE mood AS ENUM ('calm');
  CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'select lower($1)';
  CREATE TABLE notes (tenant_id text DEFAULT 'a', title text, mood mood); ${POLICY}`
const INDEX = `CREATE INDEX CONCURRENTLY by_title ON "notes" (folded(title)) WHERE "notes"."mood" = 'calm'::mood;`
const insert = (title) => `INSERT INTO notes (title) VALUES ('${title}');`

/** One tenant `a`, with its first file applied. */
async function withTenant(isolation, through = (url) => url) {
  const d = await withFiles(NOTES)
  const tenant = d.tenant('a', isolation, { connectionString: through(d.url('db')) })
  const tenancy = await d.open([tenant], { pool: { acquireTimeoutMs: 25_000 } })
  await migrated(tenancy)
  const schema = isolation === 'schema' ? 'tenant_a' : 'public'
  const read = async (text) => column(await d.sql('db', `set search_path = ${schema}; ${text}`))
  return {
    d,
    tenancy,
    read,
    titles: () => read('select title from notes order by 1'),
    indexes: () => read("select indisvalid from pg_index where indrelid = 'notes'::regclass"),
    /** A concurrent build waits for this writer. */
    holdWriter: () => hold(d.name('db'), `begin; lock ${schema}.notes in row exclusive mode`),
  }
}

describe('a file with BEGIN, COMMIT or a concurrent index', () => {
  it("gives what drizzle's migrator gives", async () => {
    const d = await withFiles(
      NOTES,
      // drizzle gets away with this on an empty database alone.
      `ALTER TYPE mood ADD VALUE 'sad';${BREAK}ALTER TABLE notes ALTER mood SET DEFAULT 'sad';`,
      'BEGIN; CREATE TABLE a (n int, kind varchar(9)); COMMIT;',
      `ALTER TYPE mood ADD VALUE 'glad';${BREAK}COMMIT;${BREAK}INSERT INTO notes (mood) VALUES ('glad');`,
      [
        'COMMIT;',
        INDEX,
        'CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS "one""s" ON public.a USING btree (n DESC) WITH (fillfactor = 50);',
        'CREATE INDEX CONCURRENTLY ON a (n);',
        'CREATE INDEX CONCURRENTLY ON a (n) WHERE n > 0;',
        // Postgres prints this condition in a form that it reads back differently.
        "CREATE INDEX CONCURRENTLY by_kind ON a (n) WHERE kind IN ('x', 'y');",
        'CREATE INDEX CONCURRENTLY gone ON a (n);',
        'DROP INDEX CONCURRENTLY gone;',
        'DROP INDEX CONCURRENTLY IF EXISTS "public"."never";',
        'REINDEX INDEX CONCURRENTLY by_title;',
        'VACUUM (ANALYZE) notes, a;',
      ].join(BREAK),
      [
        `CREATE PROCEDURE add_columns() LANGUAGE plpgsql AS $$ BEGIN FOR n IN 1..2 LOOP
          EXECUTE format('ALTER TABLE a ADD c%s int', n); COMMIT; END LOOP; END $$;`,
        'CALL add_columns();',
        'DO $$ BEGIN ALTER TABLE a ADD commit int; COMMIT AND CHAIN; ALTER TABLE public.a ADD c3 int; END $$;',
      ].join(BREAK),
      'START TRANSACTION; CREATE TEMP TABLE kept AS SELECT 1 AS n; END; BEGIN; CREATE TABLE b AS TABLE kept; COMMIT;',
    )
    const { expected, warnings } = await compareWithDrizzle(d)
    expect(warnings.map(({ problem }) => problem.split(/ inside|, because/)[0])).toEqual([
      '0005_file.sql:3: A COMMIT',
      '0005_file.sql:4: A COMMIT',
      '0006_file.sql:1: This COMMIT was put off',
    ])
    expect(expected.filter((line) => line.includes('INDEX'))).toHaveLength(5)
  }, 90_000)

  it('is one transaction inside a pair round it', async () => {
    const { d, tenancy, titles } = await withTenant('database')
    d.addMigration('0001_pair', `BEGIN;\n${insert('one')}\nSELECT 1 / 0;\nCOMMIT;`)
    expect(errors(await tenancy.migrate())).toEqual(['0001_pair.sql:3: division by zero'])
    expect(await titles()).toEqual([])
  })

  it.each(['database', 'schema', 'row'])(
    'resumes after its last finished step, with its settings, under %s',
    async (isolation) => {
      const { d, tenancy, titles, read } = await withTenant(isolation)
      const file = (first, last) =>
        d.addMigration('0001_steps', `SET app.word = 'kept'; ${insert(first)} COMMIT;\n${last}`)
      const entries = () =>
        read(`select count(*)::int from ${isolation === 'schema' ? '' : 'drizzle.'}__drizzle_migrations`)
      file('first', 'SELECT 1 / 0')
      expect((await tenancy.migrate()).targets).toMatchObject([{ status: 'failed', pending: ['0001_steps'] }])
      expect([await titles(), await entries()]).toEqual([['first'], [1]])

      file('edited', 'SELECT 1')
      expect(errors(await tenancy.migrate())[0]).toMatch(/0001_steps.sql is partly applied.*--mark-applied 0001_steps/)
      file('first', "INSERT INTO notes (title) VALUES (current_setting('app.word'))")
      expect((await migrated(tenancy)).targets[0].applied).toEqual(['0001_steps'])
      expect([await titles(), await entries()]).toEqual([['first', 'kept'], [2]])
    },
  )

  it('resumes from progress in the stored format', async () => {
    const { d, tenancy, titles, read } = await withTenant('database')
    d.addMigration('0001_steps', `SELECT 1 / 0; COMMIT; ${insert('second')}`)
    const hash = createHash('sha256').update('["SELECT 1 / 0","COMMIT"]').digest('hex')
    const stored = `tenantry: unfinished [{"tag":"0001_steps","second":0,"done":2,"hash":"${hash}"}]`
    await read(`comment on column drizzle.__drizzle_migrations.hash is '${stored}'`)
    await migrated(tenancy)
    expect(await titles()).toEqual(['second'])
    expect(await read("select col_description('drizzle.__drizzle_migrations'::regclass, 2)")).toEqual([null])
  })

  it('runs each shared step once, whichever tenant reaches it', async () => {
    const d = await withFiles(
      `CREATE SCHEMA reference; CREATE TABLE reference.runs (n int); INSERT INTO reference.runs VALUES (1); COMMIT;
      CREATE INDEX CONCURRENTLY by_n ON reference.runs (n);
      SELECT 1 / (current_schema() <> 'tenant_a')::int; INSERT INTO reference.runs VALUES (2);`,
    )
    const tenancy = await d.open(['a', 'b', 'c'].map((id) => d.tenant(id, 'schema', { sharedSchemas: ['reference'] })))
    expect(errors(await tenancy.migrate({ createDatabases: true }))).toEqual(['0000_file.sql:3: division by zero'])
    expect(column(await d.sql('schemas', 'select n from reference.runs order by 1'))).toEqual([1, 2])
  })

  it('never leaves a table without a policy readable between two steps', async () => {
    const d =
      await withFiles(`CREATE TABLE notes (tenant_id text, title text); INSERT INTO notes VALUES ('b', 'theirs');
      COMMIT; SELECT pg_advisory_xact_lock(7); ${POLICY}`)
    const connectionString = d.url('db', await createRole())
    const tenancy = await d.open([d.tenant('a', 'row', { connectionString, adminConnectionString: d.url('db') })])
    await query(`${d.owner.server}/postgres`, `create database ${d.name('db')}`)
    const lock = await hold(d.name('db'), 'select pg_advisory_lock(7)')
    const running = tenancy.migrate({ lockTimeoutMs: 0 })
    await lock.waiting()
    await lock.killWaiting()
    expect((await running).ok).toBe(false)
    expect(await query(connectionString, 'select from notes').catch(() => [])).toEqual([])
    await lock.release()
    await migrated(tenancy)
    expect(await d.sql('db', 'select from notes')).toHaveLength(1)
  })

  it('leaves no index behind that its rows refuse, and rebuilds an invalid one', async () => {
    const { d, tenancy, read, indexes } = await withTenant('schema')
    await read(insert('same') + insert('same'))
    d.addMigration('0001_unique', 'CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS one_title ON notes (title)')
    expect(errors(await tenancy.migrate())[0]).toContain('0001_unique.sql:1: could not create unique index')
    expect(await indexes()).toEqual([])

    await expect(d.sql('db', 'create unique index concurrently one_title on tenant_a.notes (title)')).rejects.toThrow()
    expect(await indexes()).toEqual([false])
    await read('delete from notes')
    await migrated(tenancy)
    expect(await indexes()).toEqual([true])
  })

  it("does not keep an earlier release's migrator waiting while it builds", async () => {
    const { d, tenancy, holdWriter } = await withTenant('database')
    d.addMigration('0001_index', INDEX)
    const writer = await holdWriter()
    const running = migrated(tenancy)
    await writer.waiting()
    expect(column(await d.sql('db', `select pg_try_advisory_xact_lock(${LEDGER_LOCK})`))).toEqual([true])
    await writer.release()
    await running
  })
})

const ROUTES = ['directly', ...(lacksPgBouncer('steps through a pooler') ? [] : ['through PgBouncer'])]

describe.each(ROUTES)('runs that connect %s', (route) => {
  async function withRoute(isolation, poolSize = 4) {
    if (route === 'directly') return withTenant(isolation)
    const bouncer = await startPgBouncer(sharedServer().url, { poolSize })
    onTestFinished(bouncer.stop)
    return withTenant(isolation, bouncer.through)
  }

  it.each(['schema', 'row'])('apply each step once as they race, and block no write, under %s', async (isolation) => {
    const { d, tenancy, titles, indexes, holdWriter, read } = await withRoute(isolation)
    d.addMigration('0001_index', INDEX)
    d.addMigration(
      '0002_steps',
      `${insert('one')} COMMIT; ${insert('two')} CREATE INDEX CONCURRENTLY ON notes (mood); ${insert('three')}`,
    )
    const writer = await holdWriter()
    const runs = Promise.all([tenancy, await d.open(), await d.open()].map((each) => migrated(each)))
    await writer.waiting()
    await asTenant(tenancy, 'a', insert('meanwhile'))
    await writer.release()

    expect((await runs).flatMap(({ targets }) => targets[0].applied).sort()).toEqual(['0001_index', '0002_steps'])
    expect(await titles()).toEqual(['meanwhile', 'one', 'three', 'two'])
    expect(await indexes()).toEqual([true, true])
    expect(await read('select deadlocks::int from pg_stat_database where datname = current_database()')).toEqual([0])
  })

  it('finish a build that was killed', async () => {
    const { d, tenancy, titles, indexes, holdWriter } = await withRoute('schema')
    d.addMigration('0001_index', `${INDEX} ${insert('after')}`)
    const writer = await holdWriter()
    const running = tenancy.migrate()
    await writer.waiting()
    await writer.killWaiting()
    expect((await running).ok).toBe(false)
    await writer.release()
    expect(await indexes()).toEqual([false])

    await migrated(tenancy)
    expect([await indexes(), await titles()]).toEqual([[true], ['after']])
  })

  it('leave no setting of a pg_dump baseline to the next file or to a tenant', async () => {
    const { d, tenancy, read } = await withRoute('schema', 1)
    const other = await createRole()
    await d.sql('db', `grant ${other.name} to ${d.owner.name}`)
    d.addMigration(
      '0001_dump',
      `--\n-- PostgreSQL database dump\n--\n\n\\restrict 7fQ2\n
      SET statement_timeout = '77s'; SET row_security = off; SET check_function_bodies = false;
      SELECT pg_catalog.set_config('search_path', '', false);
      CREATE TABLE public.dumped (id integer);
      CREATE INDEX CONCURRENTLY by_id ON public.dumped (id);
      DO $$ BEGIN SET work_mem = '77MB'; PERFORM set_config('app.user', 'x', false); END $$;
      CREATE TEMP TABLE leftover (); SET ROLE ${other.name};\n\n\\unrestrict 7fQ2\n`,
    )
    const state = `concat_ws(' ', current_user, current_setting('statement_timeout'), current_setting('work_mem'),
      current_setting('row_security'), nullif(current_setting('app.user', true), ''))`
    d.addMigration('0002_next', `INSERT INTO notes (title) SELECT ${state}`)
    await migrated(tenancy)

    const untouched = `${d.owner.name} 0 4MB on`
    expect(await read('select title from notes')).toEqual([untouched])
    const [{ connectionString }] = JSON.parse(readFileSync(d.config, 'utf8')).tenants
    const afterwards = `select ${state} union all select current_setting('search_path') union all select to_regclass('leftover')::text`
    expect(column(await query(connectionString, afterwards))).toEqual([untouched, '"$user", public', null])
  })
})
