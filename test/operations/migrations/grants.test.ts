import { describe, expect, it } from 'vitest'
import { createDeployment, createRole, query } from '../deployment.js'
import { isolate } from '../row-deployment.js'
import { migrated } from './comparison.js'

const USUAL = 'delete insert select update'

async function deployment(isolation, keys = {}) {
  const d = await createDeployment(null)
  const schema = isolation === 'schema' ? 'tenant_a' : 'public'
  const tenant = (role, id = 'a') =>
    d.tenant(id, isolation, { connectionString: d.url('db', role), adminConnectionString: d.url('db'), ...keys })
  /** Migrates twice, and the second run must find nothing to do. */
  async function migrateAs(role, ...others) {
    const tenancy = await d.open([tenant(role), ...others.map((other) => tenant(other, 'b'))])
    await migrated(tenancy, { concurrency: 1 })
    for (const { status } of (await migrated(tenancy)).targets) expect(status).toBe('current')
    await tenancy.close()
  }
  /** As Postgres's own view has them. */
  async function rightsOf({ name }, of = schema) {
    const rows = await d.sql(
      'db',
      `select table_name, string_agg(distinct lower(privilege), ' ' order by lower(privilege)) as rights from (
        select table_schema, table_name, grantee, privilege_type as privilege from information_schema.table_privileges
        union all select table_schema, table_name, grantee, privilege_type || '(' || column_name || ')'
        from information_schema.column_privileges
        where grantee = '${name}' and not has_table_privilege(grantee, format('%I.%I', table_schema, table_name), privilege_type)
      ) as each where grantee = '${name}' and table_schema = '${of}' group by 1`,
    )
    return Object.fromEntries(rows.map((row) => [row.table_name, row.rights]))
  }
  return { ...d, schema, migrateAs, rightsOf, app: await createRole() }
}

describe("the application's rights", () => {
  it.each(['database', 'schema'])(
    'stay as narrow as the files wrote them under %s, through rotations',
    async (isolation) => {
      const d = await deployment(isolation)
      const [app, reports] = [d.app.name, (await createRole()).name]
      d.addMigration(
        '0000_tables',
        `create table plain (id serial); create table open (a int); create table later (a int); create table old (a int);
      grant select on open to public, ${reports};
      create table log (a int); create table read_only (a int); revoke update, delete on log from ${app};
      revoke all on read_only from public; grant select on read_only to ${app};
      create table secret (a int); revoke all on secret from ${app};
      create table columns (a int, b int); grant select (a) on columns to ${app};
      create table fixed (a int, b int); revoke update on fixed from ${app}; grant update (b) on fixed to ${app};
      revoke delete on old from ${app}`,
      )
      d.addMigration(
        '0001_narrow',
        `revoke select, update, delete on later from ${app}; alter table old rename to renamed`,
      )
      const expected = {
        plain: USUAL,
        open: USUAL,
        later: 'insert',
        log: 'insert select',
        read_only: 'select',
        columns: 'select(a)',
        fixed: 'delete insert select update(b)',
        renamed: 'insert select update',
      }
      await d.migrateAs(d.app)
      expect(await d.rightsOf(d.app)).toEqual(expected)

      await query(d.url('db'), `create table ${d.schema}.scratch (id serial)`)
      const [second, third] = [await createRole(), await createRole()]
      await d.migrateAs(second)
      expect(await d.rightsOf(second)).toEqual(expected)

      await d.sql('db', `drop owned by ${app}, ${second.name}; drop role ${app}, ${second.name}`)
      await d.migrateAs(third)
      expect(await d.rightsOf(third)).toEqual(expected)
      const sequence = (name) =>
        `has_sequence_privilege('${third.name}', '${d.schema}.${name}_id_seq', 'usage') as ${name}`
      expect(await d.sql('db', `select ${sequence('plain')}, ${sequence('scratch')}`)).toEqual([
        { plain: true, scratch: false },
      ])
    },
  )

  it('are narrowed by blocks and functions too', async () => {
    const d = await deployment('database')
    const app = d.app.name
    d.addMigration(
      '0000_code',
      `create function seal(name text) returns void language plpgsql
        as $$ begin execute format('revoke update, delete on %I from %I', name, '${app}'); end $$;
      create table sealed (a int); create table plain (a int); select seal('sealed');
      do $$ begin create table inner_log (a int); revoke select, delete on inner_log from ${app}; end $$;
      do $$ begin execute format('create table %I (a int)', 'made_' || 1); end $$`,
    )
    await d.migrateAs(d.app)
    expect(await d.rightsOf(d.app)).toEqual({
      sealed: 'insert select',
      plain: USUAL,
      inner_log: 'insert update',
      made_1: USUAL,
    })
  })

  it.each([
    ['select, update, delete', { only_one: 'insert' }],
    ['insert, update, delete', { only_one: 'select' }],
    ['all', {}],
  ])("to a schema's only table stay without %s", async (revoked, expected) => {
    const d = await deployment('database')
    const next = await createRole()
    d.addMigration('0000_table', 'create table only_one (a int)')
    d.addMigration('0001_narrow', `revoke ${revoked} on only_one from ${d.app.name}`)
    for (const role of [d.app, next]) {
      await d.migrateAs(role)
      expect(await d.rightsOf(role)).toEqual(expected)
    }
  })

  it('reach the tables of earlier files for a role that a later file makes, and every tenant of a shared table', async () => {
    const d = await deployment('schema', { sharedSchemas: ['common'] })
    const late = { name: `${d.app.name}_late`, server: d.app.server.replace(d.app.name, `${d.app.name}_late`) }
    d.addMigration('0000_tables', 'create table own (a int); create schema common; create table common.first (a int)')
    d.addMigration('0001_role', `create role ${late.name} login password 'pw-s3cret'`)
    await d.migrateAs(late, d.app)
    d.addMigration('0002_shared', 'create table common.second (id serial)')
    await d.migrateAs(late, d.app)
    expect(await d.rightsOf(late)).toEqual({ own: USUAL })
    for (const role of [late, d.app]) expect(await d.rightsOf(role, 'common')).toEqual({ first: USUAL, second: USUAL })
  })

  it("leave an owner's scratch table alone, which then does not fail row tenants", async () => {
    const d = await deployment('row')
    d.addMigration('0000_notes', `create table notes (tenant_id text); ${isolate('notes')}`)
    await d.migrateAs(d.app)
    await query(d.url('db'), 'create table notes_before_fix as table notes')
    d.addMigration('0001_more', 'alter table notes add body text')
    await d.migrateAs(d.app)
    expect(await d.rightsOf(d.app)).toEqual({ notes: USUAL })
  })
})
