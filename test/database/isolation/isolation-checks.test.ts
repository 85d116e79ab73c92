import { pgSchema, text } from 'drizzle-orm/pg-core'
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { uniqueName } from '../../support/postgres.js'
import { createRole, execute, failureOf, open, provision, until } from '../fixtures.js'
import { startProxy } from '../proxy.js'
import * as schema from '../schema.js'

const SETTING = "current_setting('tenantry.tenant_id', true)"

async function refusalOf(options) {
  const { db, logs } = await open({ schema, ...options })
  const error = await failureOf(db.execute('select 1'))
  expect(error).toMatchObject({
    code: 'TENANT_UNAVAILABLE',
    message: 'The database of tenant "acme" is unavailable. Try again.',
  })
  expect(logs).toHaveLength(1)
  return logs[0].message
}

describe('row isolation', () => {
  let place
  const group = uniqueName('group')
  beforeAll(async () => {
    place = await provision('row')
    await place.admin(`create role ${group}; grant ${group} to ${place.role}`)
  })

  /** Runs `ddl` in a schema x that goes with the test, and in which the tenants' role may use whatever is made. */
  function arrange(ddl) {
    onTestFinished(async () => void (await place.admin('drop schema x cascade')))
    return place.admin(`create schema x; grant usage on schema x to ${place.role}; set search_path = x;
      alter default privileges in schema x grant all on tables to ${place.role}; ${ddl}`)
  }
  const table = (policy, more = '') =>
    `create table t (tenant_id text, other text) ${more}; alter table t enable row level security; create policy p on t ${policy};`
  const bound = `using (tenant_id = ${SETTING})`

  it.each([
    ['a table without the column', 'create table t (a int)', 'Table x.t has no tenant_id column'],
    ['row security that is off', 'create table t (tenant_id text)', 'ALTER TABLE x.t ENABLE ROW LEVEL SECURITY'],
    ['no policy for the role', table(`to postgres ${bound}`), 'CREATE POLICY tenant_isolation ON x.t'],
    ['OR true', table(`using (tenant_id = ${SETTING} or true)`), 'Policy p on x.t'],
    ['a negated comparison', table(`using (not (tenant_id = ${SETTING} and other = ''))`), 'Policy p'],
    ['another column', table(`using (other = ${SETTING})`), 'Policy p'],
    ['another setting', table("using (tenant_id = current_setting('app.tenant'))"), 'Policy p'],
    ['a fallback', table(`using (tenant_id = coalesce(null, tenant_id, ${SETTING}))`), 'Policy p'],
    ['a cast that the id does not fit', table(`using (tenant_id = ${SETTING}::int::text)`), 'does not fit x.t'],
    ['a cast that merges values', table(`using (tenant_id = ${SETTING}::real::text)`), 'Policy p'],
    ['a cast of the column', table(`using (tenant_id::varchar(2) = ${SETTING})`), 'Policy p'],
    ['the comparison in a string', table(`using (other <> $$) AND (tenant_id = ${SETTING}) AND ($$)`), 'Policy p'],
    ['the comparison in a subquery', table(`using ((select true where tenant_id = ${SETTING} or true))`), 'Policy p'],
    ['writes that are not checked', table(`${bound} with check (true)`), 'Policy p'],
    ['a second permissive policy', `${table(bound)} create policy q on t for delete using (true)`, 'Policy q on x.t'],
    ["a group's policy", `${table(bound)} create policy q on t to ${group} using (true)`, 'Policy q on x.t'],
    ['an owner that is not forced', `${table(bound)} alter table t owner to ${group}`, 'x.t FORCE ROW LEVEL SECURITY'],
    ['a partition', `${table(bound, 'partition by list (other)')} create table c partition of t default`, 'Table x.c'],
    ['an inheritance child', `${table(bound)} create table c () inherits (t)`, 'Table x.c has row-level security off'],
    ["a view with its owner's rights", 'create view v as table public.notes', 'x.v SET (security_invoker = true)'],
    ['a materialized view', 'create materialized view m as table public.notes', 'Materialized view x.m'],
  ])('refuses %s, and logs the mend', async (_, ddl, expected) => {
    await arrange(ddl)
    expect(await refusalOf({ tenants: place.tenants })).toContain(expected)
  })

  it('refuses a table that the role reaches by one column, or only through a view', async () => {
    await arrange(`create table t (a int); revoke all on t from ${place.role}; grant select (a) on t to ${group};
      create view public.v with (security_invoker) as table t; grant select on public.v to ${place.role};
      revoke usage on schema x from ${place.role}`)
    expect(await refusalOf({ tenants: place.tenants })).toContain('Table x.t')
  })

  it.each([
    ['further conditions', table(`using (other <> 'a OR b' and (${SETTING} = tenant_id))`)],
    [
      'alternatives that are all bound',
      table(`using (tenant_id = ${SETTING} and other = '' or tenant_id = ${SETTING})`),
    ],
    ['the setting in a subquery', table(`using (tenant_id = (select nullif(${SETTING}, '')))`)],
    ['a varchar column', table(bound).replace('tenant_id text', 'tenant_id varchar(63)')],
    ['a restrictive policy over open ones', `${table('using (true)')} create policy q on t as restrictive ${bound}`],
    ["another role's open policy", `${table(bound)} create policy q on t to postgres using (true)`],
    ['a forced owner', `${table(bound)} alter table t owner to ${group}, force row level security`],
    ['an invoker view', 'create view v with (security_invoker = on) as table public.notes'],
    ['a table that the role has no right to', `create table t (a int); revoke all on t from $ROLE`],
    [
      'a shared table and its partitions',
      'create table plans (a int) partition by list (a); create table c partition of plans default',
    ],
    ['a ledger', 'create table __drizzle_migrations (id int)'],
  ])('accepts %s', async (_, ddl) => {
    await arrange(ddl.replace('$ROLE', place.role))
    const { texts } = await open({ schema, tenants: [{ ...place.tenants[0], sharedTables: ['x.plans'] }] })
    expect(await texts()).toEqual([])
  })

  it.each([
    ['superuser', 'is a superuser'],
    ['bypassrls', 'has BYPASSRLS'],
  ])('refuses a %s role, and a member of one', async (attribute, expected) => {
    const powerful = await createRole(place.url, attribute)
    const member = await createRole(place.url, `noinherit in role ${powerful.role}`)
    const as = ({ url }) => ({ tenants: [{ id: 'acme', isolation: 'row', connectionString: url }] })
    expect(await refusalOf(as(powerful))).toContain(`Role ${powerful.role} ${expected}`)
    expect(await refusalOf(as(member))).toContain(`REVOKE ${powerful.role} FROM ${member.role};`)
  })

  it('serves once the mend from the log has been run', async () => {
    await arrange(`${table(bound)} create policy q on t using (true)`)
    const { texts, logs } = await open({ schema, tenants: place.tenants })
    await failureOf(texts())
    await place.admin(logs[0].message.match(/CREATE POLICY.*;/)[0])
    await until(async () => expect(await texts()).toEqual([]))
  })

  it("checks once for all the tenants of a role, but doesn't lend one tenant's sharedTables to another", async () => {
    await arrange('create table plans (a int)')
    const proxy = await startProxy()
    let checks = 0
    proxy.onSend = (chunk) => void (chunk.includes('pg_policy') && checks++)
    const base = { isolation: 'row', connectionString: proxy.through(place.tenants[0].connectionString) }
    const sharing = ['a', 'b', 'c'].map((id) => ({ ...base, id, sharedTables: ['x.plans'] }))
    const { of } = await open({ schema, tenants: [...sharing, { ...base, id: 'strict' }] })
    await Promise.all([...sharing, ...sharing].map(async ({ id }) => (await of(id)).texts()))
    expect(checks).toBe(1)
    expect((await failureOf((await of('strict')).texts())).code).toBe('TENANT_UNAVAILABLE')
  })

  it("keeps a tenant from writing another's rows", async () => {
    const { db } = await open({ schema, tenants: place.tenants })
    const error = await failureOf(db.insert(schema.notes).values({ text: 'planted', tenantId: 'globex' }))
    expect(error.cause.code).toBe('42501')
  })

  it('matches no row and accepts none while the setting is empty', async () => {
    await place.admin("insert into notes (text, tenant_id) values ('orphan', '')")
    const asApp = (text) => execute(place.tenants[0].connectionString, `set tenantry.tenant_id = ''; ${text}`)
    expect((await asApp('select * from notes'))[1]).toHaveLength(0)
    expect((await failureOf(asApp("insert into notes (text) values ('a')"))).code).toBe('42501')
  })
})

describe('schema isolation', () => {
  let place
  beforeAll(async () => {
    place = await provision('schema', 'create table if not exists public.plans (a int);')
  })
  const acme = (more) => [{ ...place.tenants[0], ...more }]

  it('refuses a schema that is missing, or that the role may not use', async () => {
    expect(await refusalOf({ tenants: acme({ schemaName: 'missing' }) })).toContain('CREATE SCHEMA "missing";')
    const { role, url } = await createRole(place.url)
    const refusal = await refusalOf({ tenants: acme({ connectionString: url }) })
    expect(refusal).toContain(`GRANT USAGE ON SCHEMA "tenant_acme" TO ${role};`)
  })

  it('refuses a pgSchema() table outside sharedSchemas', async () => {
    const withInvoices = { ...schema, invoices: pgSchema('billing').table('invoices', { id: text() }) }
    expect(await refusalOf({ schema: withInvoices, tenants: acme() })).toContain('"billing"."invoices"')
    const { texts } = await open({ schema: withInvoices, tenants: acme({ sharedSchemas: ['billing'] }) })
    expect(await texts()).toEqual([])
  })

  it('leaves public out of the search path unless it is shared', async () => {
    const strict = await open({ tenants: acme() })
    expect((await failureOf(strict.db.execute('table plans'))).cause.code).toBe('42P01')
    const sharing = await open({ tenants: acme({ sharedSchemas: ['public'] }) })
    expect(await sharing.db.execute('table plans')).toHaveLength(0)
  })
})
