import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { describe, expect, it } from 'vitest'
import { showFinding } from '../../../src/cli/doctor.js'
import { json } from '../../cli/command.js'
import { useTimings } from '../../support/timings.js'
import { createDeployment, createRole, hold, query } from '../deployment.js'
import { isolate, SETTING } from '../row-deployment.js'

const TENANT = `tenant_id text not null default ${SETTING}`
const ODD = '"Odd ""one""; $fix$ É"'
const KINDS = "kind in ('a', 'b')"
const SHOP = `
  create extension if not exists citext;
  create type "public"."mood" as enum ('sad', 'so  "so"', 'glad');
  create type size as enum ('s');
  create table users (id serial primary key, ${TENANT}, email citext, mood mood default 'so  "so"', size size,
    kind varchar(5) constraint known_kind check (${KINDS}), since timestamptz default '2020-01-01 00:00+00');
  create table orders (id int generated always as identity, ${TENANT}, user_id int, total int not null, legacy int);
  alter table orders drop column legacy;
  create unique index users_key on users (tenant_id, id);
  alter table orders add constraint orders_user foreign key (tenant_id, user_id) references "public"."users" (tenant_id, id);
  alter table orders add constraint ${ODD} check (total > 0);
  create index orders_large on orders (total) where total > 100;
  create function touch() returns trigger language plpgsql as $$ begin return new; end $$;
  create trigger touched before update on orders for each row execute function touch();
  create policy has_user on orders as restrictive to current_user using (user_id in (select id from users));
  create table events (${TENANT}, day int) partition by range (day);
  create index events_day on events (day);
  ${['users', 'orders', 'events'].map((table) => isolate(table)).join('')}`

const driftOf = async (d) => (await json(d, ['doctor'])).findings.filter(({ check }) => check === 'drift')
const schemaTenant = (d, id, keys = {}) => d.tenant(id, 'schema', { sharedSchemas: ['public', 'billing'], ...keys })
const inSchema = (d, id, text) => query(d.url('schemas'), `set search_path = tenant_${id}, public; ${text}`)
const linesOf = ({ problem }) => problem.split('\n').filter((line) => line.startsWith('- '))
/** The fix as it is copied from the terminal. */
const pasted = (finding) => showFinding(finding).split('Fix:')[1]

async function migrated(d, tenants, options = {}) {
  const tenancy = await d.open(tenants)
  const { targets } = await tenancy.migrate({ createDatabases: true, ...options })
  expect(targets.flatMap(({ error }) => error ?? [])).toEqual([])
  return tenancy
}

async function deployed(file, tenantsOf) {
  const d = await createDeployment(null)
  d.addMigration('0000_first', file)
  return { d, tenancy: await migrated(d, await tenantsOf(d)) }
}

describe('the check drift', { timeout: 120_000 }, () => {
  it('says nothing of sound tenants, whatever their isolation, owner, settings or history', async () => {
    const billing = 'create schema billing; create table billing.plans (id int primary key);'
    const { d } = await deployed(billing + SHOP, async (d) => [
      d.tenant('own', 'database', { connectionString: d.url('own', await createRole('createdb')) }),
      schemaTenant(d, 'a'),
      schemaTenant(d, 'b', { schemaName: 'B b' }),
      d.tenant('r', 'row', { sharedTables: ['billing.plans'] }),
    ])
    await d.sql('own', `alter database ${d.name('own')} set timezone = 'Asia/Tokyo'`)
    await d.sql(
      'rows',
      `create table of_another_program (a int); create schema tenantry; create table tenantry.users (a int);
      create policy tenantry_closed on events as restrictive using (false);
      create policy tenantry_closed_companion on events using (false);
      create trigger __tenantry_copy_1 before insert on users execute function touch()`,
    )
    const [{ restored }] = await inSchema(
      d,
      'a',
      "select pg_get_constraintdef(oid) as restored from pg_constraint where conname = 'known_kind' and conrelid = 'users'::regclass",
    )
    await inSchema(
      d,
      'a',
      `create table events_7 partition of events for values from (7) to (8);
      alter table users drop email, drop constraint known_kind; alter table users add email citext;
      alter table users add constraint known_kind ${restored}`,
    )
    expect(await driftOf(d)).toEqual([])

    await d.sql('schemas', 'alter table billing.plans drop constraint plans_pkey')
    const [shared, ...others] = await driftOf(d)
    expect([shared.tenants, linesOf(shared), others]).toEqual([
      ['a', 'b'],
      ['- The constraint "plans_pkey" on "plans" is missing.'],
      [],
    ])
    await query(d.url('schemas'), pasted(shared))
    expect(await driftOf(d)).toEqual([])
  })

  it('names what most tenants lack, and prints SQL that gives it to them', async () => {
    const { d } = await deployed(SHOP, (d) => [...'abc'].map((id) => schemaTenant(d, id)).concat(d.tenant('r', 'row')))
    const harm = `alter table orders drop constraint orders_user, drop constraint ${ODD};
      drop index orders_large, users_key, events_day; drop trigger touched on orders; drop policy has_user on orders;
      alter table users drop mood, drop size; drop type mood, size; create type mood as enum ('glad');
      create table events_7 partition of events for values from (7) to (8); ${isolate('events_7')}`
    for (const id of 'bc') await inSchema(d, id, harm)
    await query(d.url('rows'), harm)

    const findings = await driftOf(d)
    expect(findings.map(({ severity, tenants }) => [severity, tenants])).toEqual([
      ['warning', ['b', 'c']],
      ['warning', ['r']],
    ])
    expect(findings[0].problem.split('\n')).toEqual([
      'The structure differs from that of tenant "a", although the same migrations are recorded:',
      '- The enum "mood" is ["glad"] here, and ["sad","so  \\"so\\"","glad"] there.',
      '- The enum "size" is missing.',
      '- The column "mood" on "users" is missing.',
      '- The column "size" on "users" is missing.',
      '- The constraint "Odd \\"one\\"; $fix$ É" on "orders" is missing.',
      '- The index "events_day" on "events" is missing.',
      '- The index "orders_large" on "orders" is missing.',
      '- The index "users_key" on "users" is missing.',
      '- The constraint "orders_user" on "orders" is missing.',
      '- The trigger "touched" on "orders" is missing.',
      '- The policy "has_user" on "orders" is missing.',
    ])
    await query(d.url('schemas'), pasted(findings[0]))

    // Forced row security hides this row from the owner, and must not hide it from the new foreign key.
    await d.sql('rows', "insert into orders (tenant_id, user_id, total) values ('r', 404, 1)")
    await expect(query(d.url('rows'), pasted(findings[1]))).rejects.toThrow(/violates foreign key/)
    await d.sql('rows', 'delete from orders')
    await query(d.url('rows'), pasted((await driftOf(d))[0]))
    expect(await driftOf(d)).toEqual([])
    expect(await d.sql('rows', "select from pg_class where relname = 'orders' and relforcerowsecurity")).toHaveLength(1)
  })

  it('prints no SQL where the right change is a matter of judgement', async () => {
    const renames = 'alter table orders rename column total to amount; create index orders_amount on orders (amount);'
    const { d } = await deployed(SHOP + renames, (d) => [...'abc'].map((id) => schemaTenant(d, id)))
    await inSchema(
      d,
      'c',
      `drop index orders_amount, orders_large; alter table orders drop constraint ${ODD};
      alter table orders rename amount to total; alter table users alter kind set not null; drop table events;
      create index by_hand on users (since); drop function touch cascade; alter table users disable row level security;
      alter table orders drop constraint orders_user;
      alter table orders add constraint orders_user foreign key (tenant_id, user_id) references tenant_a.users (tenant_id, id)`,
    )
    const [finding, ...others] = await driftOf(d)
    expect([finding.tenants, others]).toEqual([['c'], []])
    expect(finding.problem).toContain('from that of tenants "a", "b",')
    expect(finding.fix).toMatch(/^No SQL is safe/)
    expect(linesOf(finding)).toEqual([
      '- The column "amount" on "orders" is missing.',
      '- The column "total" on "orders" is only here, and a migration seems to drop or rename it.',
      '- The column "kind" on "users" is character varying(5) NOT NULL here, and character varying(5) there.',
      '- The constraint "Odd \\"one\\"; $fix$ É" on "orders" is missing.',
      expect.stringMatching(
        /"orders_user" on "orders" is .* REFERENCES tenant_a.users.* here, and .* REFERENCES users/,
      ),
      '- The function "touch" is missing.',
      '- The index "orders_amount" on "orders" is missing.',
      '- The index "orders_large" on "orders" is missing.',
      '- The index "by_hand" on "users" is only here, and no migration names it.',
      '- Row security on "users" is off here, and on there.',
      '- The partitioned table "events" is missing.',
      '- The trigger "touched" on "orders" is missing.',
    ])
  })

  it('compares a tenant only with those that have come as far, and not while a file is partly applied', async () => {
    const { d, tenancy } = await deployed('create table notes (a int); create index notes_a on notes (a)', (d) =>
      [...'abcd'].map((id) => schemaTenant(d, id)),
    )
    d.addMigration('0001_steps', 'alter table notes add b int; commit; alter table notes add check (a > 0)')
    await inSchema(d, 'b', 'insert into notes values (0)')
    const { targets } = await tenancy.migrate({ tenants: ['a', 'b'] })
    expect(targets.map(({ status }) => status)).toEqual(['migrated', 'failed'])
    expect(await inSchema(d, 'b', 'select b from notes')).toHaveLength(1)
    expect(await driftOf(d)).toEqual([])

    await d.sql('schemas', "update pg_index set indisvalid = false where indexrelid = 'tenant_c.notes_a'::regclass")
    const findings = await driftOf(d)
    expect(findings).toMatchObject([
      { tenants: ['c'], problem: expect.stringMatching(/tenant "d".*\(invalid\) here/s) },
    ])
    await query(d.url('schemas'), pasted(findings[0]))
    expect(await driftOf(d)).toEqual([])

    useTimings({ structureLockMs: 200 })
    await hold(d.name('schemas'), 'begin; lock table tenant_c.notes')
    expect(await driftOf(d)).toMatchObject([{ problem: expect.stringMatching(/could not be read.*lock timeout/) }])
  })

  it('finds one tenant among 1,000 in a few queries', async () => {
    const tables = 'create table notes (a int); create policy own on notes using (a in (select 1 from notes))'
    const { d } = await deployed(tables, (d) => [d.tenant('t0', 'schema')])
    await query(
      d.url('schemas'),
      `do $$ begin for i in 1..1000 loop execute format('create schema tenant_t%1$s; set search_path = tenant_t%1$s;
        create table __drizzle_migrations as select id, hash::varchar(64), created_at from tenant_t0.__drizzle_migrations;
        ${tables}', i); commit; end loop; end $$`,
    )
    await inSchema(d, 't999', 'drop policy own on notes')
    await inSchema(d, 't1000', 'alter table notes add b int')
    await inSchema(d, 't998', 'create policy more on notes using (a in (select 1 from tenant_t1.notes))')
    d.write(Array.from({ length: 1001 }, (_, index) => d.tenant(`t${index}`, 'schema')))

    const queries = []
    const record = (message) => queries.push(message.query)
    subscribe('tracing:postgres:query:start', record)
    const findings = await driftOf(d).finally(() => unsubscribe('tracing:postgres:query:start', record))
    expect(findings.map(({ tenants }) => tenants)).toEqual([['t1000'], ['t998'], ['t999']])
    // This check first looks for policies with a subquery, and ends with a query for structures.
    const own = queries.slice(
      queries.findIndex((text) => text.includes('SUBLINK')),
      queries.findLastIndex((text) => text.includes('isMidway')) + 1,
    )
    expect(own.length).toBeGreaterThan(3)
    expect(own.length).toBeLessThanOrEqual(12)
  })
})
