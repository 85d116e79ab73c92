import { describe, expect, it } from 'vitest'
import { sharedServer, uniqueName } from '../../support/postgres.js'
import { asTenant, column, createRole, query } from '../deployment.js'
import { compareWithDrizzle, createPlain, errors, migrated, withFiles } from './comparison.js'

const problems = ({ warnings }) => warnings.map(({ problem }) => problem)

describe('an extension, for schema tenants that share no schema', () => {
  it('is installed once in public and serves their tables, with a warning about their queries', async () => {
    const d = await withFiles(
      `CREATE EXTENSION IF NOT EXISTS "uuid-ossp"; CREATE EXTENSION pg_trgm WITH SCHEMA public;
      CREATE TABLE people (id uuid DEFAULT uuid_generate_v4(), name text);`,
      `CREATE INDEX by_name ON people USING gin (name gin_trgm_ops);--> statement-breakpoint
      COMMIT;--> statement-breakpoint
      CREATE INDEX CONCURRENTLY near_name ON people USING gist (name public.gist_trgm_ops);`,
    )
    const report = await compareWithDrizzle(d)
    expect(problems(report)).toEqual([
      expect.stringMatching(/^0000_file.sql:1: The extension "uuid-ossp" lies in the schema "public"/),
      expect.stringMatching(/^0000_file.sql:1: The extension "pg_trgm" lies in the schema "public"/),
    ])
    expect(await asTenant(report.tenancy, 'b-2', "insert into people (name) values ('a') returning id")).toEqual([
      { id: expect.any(String) },
    ])
  }, 90_000)

  it('is refused if it is citext, which would compare with case', async () => {
    const d = await withFiles('CREATE EXTENSION citext; CREATE SCHEMA reference')
    const tenancy = await d.open([d.tenant('a', 'schema', { sharedSchemas: ['reference'] })])
    expect(errors(await tenancy.migrate({ createDatabases: true }))).toEqual([
      expect.stringMatching(/^0000_file.sql:1: .*with case. Add "public" to "sharedSchemas"/),
    ])
  })

  it('is named as the likely cause when a file lacks its type', async () => {
    const d = await withFiles('CREATE TABLE people (mail citext)')
    await query(await createPlain(d, 'schemas'), 'CREATE EXTENSION citext')
    expect(errors(await (await d.open([d.tenant('a', 'schema')])).migrate())).toEqual([
      expect.stringMatching(/type "citext" does not exist. If it belongs to an extension.*"sharedSchemas"/),
    ])
  })
})

describe('schema tenants with a shared schema', () => {
  it('get their part of a grant on both kinds of object, and the shared part is not replayed', async () => {
    const { name } = await createRole()
    const d = await withFiles(
      `CREATE SCHEMA IF NOT EXISTS drizzle; CREATE SCHEMA app; CREATE TABLE app.plans (id int); CREATE TABLE posts (id int);
      GRANT USAGE ON SCHEMA public, app, drizzle TO ${name}; GRANT SELECT (id) ON app.plans, "public"."posts" TO ${name};
      GRANT INSERT ON ALL TABLES IN SCHEMA app, public TO ${name} WITH GRANT OPTION;`,
      `REVOKE INSERT ON app.plans FROM ${name}`,
    )
    await migrated(await d.open(['a', 'b'].map((id) => d.tenant(id, 'schema', { sharedSchemas: ['app'] }))), {
      concurrency: 1,
    })
    const rights = (table) => `has_schema_privilege('${name}', split_part('${table}', '.', 1), 'usage')
      and has_column_privilege('${name}', '${table}', 'id', 'select') as reads,
      has_table_privilege('${name}', '${table}', 'insert') as writes`
    expect(await d.sql('schemas', `select ${rights('tenant_b.posts')}`)).toEqual([{ reads: true, writes: true }])
    expect(await d.sql('schemas', `select ${rights('app.plans')}`)).toEqual([{ reads: true, writes: false }])
  })

  it('keep an event trigger that a file drops and makes again, and are told if it reads a catalog', async () => {
    const d = await withFiles(`CREATE SCHEMA app; CREATE FUNCTION app.on_ddl() RETURNS event_trigger LANGUAGE plpgsql
      AS $$ BEGIN PERFORM FROM pg_trigger WHERE tgname = 'touched'; END $$; DROP EVENT TRIGGER IF EXISTS on_ddl;
      CREATE EVENT TRIGGER on_ddl ON ddl_command_end EXECUTE FUNCTION app.on_ddl()`)
    const keys = { sharedSchemas: ['app'], adminConnectionString: `${sharedServer().url}/${d.name('schemas')}` }
    const report = await migrated(await d.open(['a', 'b'].map((id) => d.tenant(id, 'schema', keys))))
    expect(await d.sql('schemas', 'select from pg_event_trigger')).toHaveLength(1)
    expect(problems(report)).toEqual([expect.stringMatching(/^0000_file.sql:3: The event trigger's function reads/)])
  })

  it("can share a function that reads the calling tenant's table", async () => {
    const d = await withFiles(`CREATE TABLE posts AS SELECT current_schema()::text AS home; CREATE SCHEMA app;
      CREATE FUNCTION app.home() RETURNS text LANGUAGE sql AS $$ SELECT home FROM posts $$`)
    const tenancy = await d.open(['a', 'b'].map((id) => d.tenant(id, 'schema', { sharedSchemas: ['app'] })))
    await migrated(tenancy)
    for (const id of 'ab') expect(column(await asTenant(tenancy, id, 'select app.home()'))).toEqual([`tenant_${id}`])
  })
})

describe('a block that makes a role if it is missing', () => {
  it('is warned of if the same branch changes what each tenant has', async () => {
    const ifMissing = (
      role,
      inside,
      after,
    ) => `DO $$ BEGIN IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = '${role}')
      THEN CREATE ROLE ${role}; ${inside} END IF; ${after} END $$;`
    const [first, second] = [uniqueName('role'), uniqueName('role')]
    const d = await withFiles(
      `CREATE TABLE posts (); ${ifMissing(first, `GRANT ${first} TO CURRENT_USER;`, `GRANT SELECT ON posts TO ${first};`)}`,
      ifMissing(second, `GRANT SELECT ON posts TO ${second};`, ''),
    )
    expect(problems(await migrated(await d.open([d.tenant('a'), d.tenant('b', 'schema')])))).toEqual([
      expect.stringMatching(/^0001_file.sql:1: A block makes the role .* the others skip those changes/),
    ])
  })
})
