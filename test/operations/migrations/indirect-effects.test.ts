import { describe, expect, it } from 'vitest'
import { asTenant, column, query } from '../deployment.js'
import { compareWithDrizzle, createPlain, errors, migrated, structureOf, withFiles } from './comparison.js'

const addKey = (table, name) => `IF NOT EXISTS (SELECT FROM pg_constraint WHERE conname = ${name}) THEN
  EXECUTE format('ALTER TABLE ${table} ADD CONSTRAINT %I CHECK (true)', ${name}); END IF;`
const plpgsql = (head, body) => `CREATE FUNCTION ${head} LANGUAGE plpgsql AS $$ BEGIN ${body} END $$;`
const ADD_KEY = `CREATE SCHEMA tools; ${plpgsql('tools.add_key(name text) RETURNS void', addKey('posts', 'name'))}`
const problems = ({ warnings }) => warnings.map(({ problem }) => problem)
const twoTenants = (d, sharedSchemas = []) => d.open(['a', 'b'].map((id) => d.tenant(id, 'schema', { sharedSchemas })))

describe("a look-up that a schema tenant's statement reaches", () => {
  it('sees that tenant alone, in a trigger, a view, a default, a string or a function from elsewhere', async () => {
    const d = await withFiles(
      `CREATE TABLE posts (id int); CREATE TABLE counted (id serial);
      CREATE TABLE sites (id int PRIMARY KEY); CREATE TABLE pages (site int REFERENCES sites ON DELETE CASCADE);
      ${plpgsql('on_change() RETURNS trigger', `${addKey('posts', 'lower(tg_op)')} RETURN NULL;`)}
      CREATE TRIGGER changed AFTER INSERT OR DELETE ON pages FOR EACH ROW EXECUTE FUNCTION on_change();
      ${plpgsql('"Keyed"(name text) RETURNS int', `${addKey('posts', 'name')} RETURN 1;`)}
      CREATE VIEW keyed_view AS SELECT "Keyed"('viewed');
      CREATE TABLE keyed_table (a int DEFAULT "Keyed"('by_default'));`,
      `INSERT INTO sites VALUES (1); INSERT INTO pages VALUES (1); DELETE FROM sites;
      SELECT * FROM keyed_view; INSERT INTO keyed_table DEFAULT VALUES; SELECT tools.add_key('elsewhere');
      DO $$ BEGIN
        IF query_to_xml('SELECT 1 AS hit FROM pg_attribute WHERE attname = ''by_string''', true, false, '')::text !~ 'hit' THEN
          ALTER TABLE posts ADD by_string int; END IF;
        IF pg_get_serial_sequence('"public"."counted"', 'id') = 'public.counted_id_seq' THEN ALTER TABLE posts ADD counted int; END IF;
      END $$;`,
    )
    const { expected, warnings } = await compareWithDrizzle(d, { prepare: ADD_KEY })
    expect(expected.filter((line) => /^(?:constraint|column) posts/.test(line))).toHaveLength(8)
    expect(warnings).toEqual([])
    expect(await structureOf(d.url('schemas'), 'tools')).toEqual(await structureOf(d.url('plain'), 'tools'))
  }, 90_000)

  it('finds a schema that it asks for by name, unless that is a tenant', async () => {
    const d = await withFiles(`CREATE TABLE posts (id int); DO $$ BEGIN
      IF EXISTS (SELECT FROM information_schema.tables WHERE table_schema = 'auth' AND table_name = 'users') THEN
        ALTER TABLE posts ADD author int REFERENCES auth.users; END IF;
      IF current_schema() <> 'tenant_a' AND EXISTS (SELECT FROM pg_namespace WHERE nspname = 'tenant_a') THEN
        ALTER TABLE posts ADD neighbour int; END IF; END $$`)
    const prepare = 'CREATE SCHEMA auth; CREATE TABLE auth.users (id int PRIMARY KEY)'
    expect((await compareWithDrizzle(d, { prepare })).expected.join()).toContain('REFERENCES auth.users')
  }, 90_000)

  it('is warned of where it cannot be kept to the tenant', async () => {
    const pieced = plpgsql('count_in(name text) RETURNS void', `EXECUTE 'SELECT FROM information_schema.' || name;`)
    const d = await withFiles(`CREATE TABLE posts (); ${pieced}\nSELECT tools.add_key('k');\nSELECT count_in('tables')`)
    await createPlain(d, 'schemas')
    await d.sql('schemas', `${ADD_KEY} GRANT USAGE ON SCHEMA tools TO PUBLIC`)
    expect(problems(await migrated(await twoTenants(d)))).toEqual([
      expect.stringMatching(/^0000_file.sql:2: .*"tools.add_key".* may not replace it/),
      expect.stringMatching(/^0000_file.sql:3: .*"count_in".* could not all be read/),
    ])
  })

  it('never stays behind in a function that the same statement alters', async () => {
    const d = await withFiles(`CREATE TABLE posts (); ${plpgsql('add_key() RETURNS void', addKey('posts', "'k'"))}
      DO $$ BEGIN PERFORM add_key(); ALTER FUNCTION add_key() COST 5; END $$`)
    const report = await (await twoTenants(d)).migrate({ createDatabases: true })
    expect(errors(report)[0]).toMatch(/both runs and alters the function "add_key"/)
  })
})

describe('a function that writes to a shared table', () => {
  const PLANS = 'CREATE SCHEMA billing; CREATE TABLE billing.plans (price int); INSERT INTO billing.plans VALUES (10);'
  const prices = async (d) => column(await d.sql('schemas', 'select price from billing.plans order by 1'))

  it('is called once for the database if it touches nothing else', async () => {
    const d = await withFiles(
      `${PLANS} ${plpgsql('raise_prices(factor int) RETURNS void', 'UPDATE billing.plans SET price = price * factor;')}
      CREATE PROCEDURE billing.add_plan() LANGUAGE sql AS $$ INSERT INTO billing.plans SELECT max(price) + 1 FROM billing.plans $$;`,
      'SELECT public.raise_prices(2); CALL billing.add_plan();',
    )
    const tenancy = await twoTenants(d, ['billing'])
    expect(problems(await migrated(tenancy))).toEqual([])
    await tenancy.tenants.create(d.tenant('late', 'schema', { sharedSchemas: ['billing'] }))
    expect(await prices(d)).toEqual([20, 21])
  })

  it('is otherwise run for every tenant, with a warning that names the statement and the table', async () => {
    const d = await withFiles(
      `${PLANS} CREATE TABLE offers (price int);
      ${plpgsql('publish() RETURNS void', 'INSERT INTO billing.plans SELECT o.price FROM billing.plans p, offers o WHERE p.price = 10;')}
      ${plpgsql('copy_offer() RETURNS trigger', 'INSERT INTO billing.plans VALUES (NEW.price); RETURN NULL;')}
      CREATE TRIGGER copied AFTER INSERT ON offers FOR EACH ROW EXECUTE FUNCTION copy_offer();`,
      `SELECT publish();
      INSERT INTO offers VALUES (1);
      SELECT publish();
      DO $$ BEGIN EXECUTE 'INSERT INTO billing.plans VALUES (2)'; END $$;
      DELETE FROM offers;`,
    )
    const report = await migrated(await twoTenants(d, ['billing']))
    expect(problems(report).map((problem) => /^(\S+) .* rows of (\S+),/.exec(problem).slice(1).join(' '))).toEqual(
      [2, 3, 4].map((line) => `0001_file.sql:${line}: billing.plans`),
    )
    expect(await prices(d)).toEqual([1, 1, 1, 1, 2, 2, 10])
  })
})

describe('SQL that is handed over as a string', () => {
  /** pg_cron's functions, as far as a migration can tell. */
  const CRON = `CREATE SCHEMA cron; CREATE TABLE cron.job (jobname text PRIMARY KEY, command text);
    CREATE FUNCTION cron.schedule(name text, at text, command text) RETURNS void LANGUAGE sql
      AS 'INSERT INTO cron.job VALUES ($1, $3)';
    CREATE FUNCTION cron.keep(command text) RETURNS text LANGUAGE sql AS 'SELECT $1'`

  it('is warned of, and a job is scheduled once for the database', async () => {
    const d = await withFiles(`CREATE TABLE notes (text text);
      SELECT cron.schedule('purge', '0 3 * * *', $$DELETE FROM public.notes$$);
      SELECT cron.keep(format('VACUUM public.%I', 'notes'));
      INSERT INTO notes VALUES ('public.kept'), (lower('public.kept')), (cron.keep('https://public.example.test'));`)
    await query(await createPlain(d, 'schemas'), CRON)
    const tenancy = await twoTenants(d)
    expect(problems(await migrated(tenancy))).toEqual([
      expect.stringMatching(/^0000_file.sql:2: pg_cron runs a job once for the database/),
      expect.stringMatching(/^0000_file.sql:3: The function "keep" is handed a string with "public"/),
    ])
    expect(await d.sql('schemas', 'select from cron.job')).toHaveLength(1)
    expect(await asTenant(tenancy, 'b', "select from notes where text = 'public.kept'")).toHaveLength(2)
  })
})
