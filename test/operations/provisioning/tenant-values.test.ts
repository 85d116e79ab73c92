import { createRequire } from 'node:module'
import { sql } from 'drizzle-orm'
import { index, pgTable, text } from 'drizzle-orm/pg-core'
import { tenantId, tenantPolicy } from 'fastify-tenantry'
import { describe, expect, it } from 'vitest'
import { asTenant, column, query } from '../deployment.js'
import { createRowDeployment, fixesIn, isolate, SETTING } from '../row-deployment.js'

const CREATE = { createDatabases: true }
const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'
const OTHER_UUID = 'b1eebc99-9c0b-4ef8-bb6d-6bb9bd380a22'

async function ddlOf(schema) {
  const kit = createRequire(import.meta.url)('drizzle-kit/api')
  return (await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson(schema))).join('\n')
}

describe('tenantId() and tenantPolicy()', () => {
  it('generate with no arguments what users have in their migrations', async () => {
    const ddl = await ddlOf({ notes: pgTable('notes', { tenantId: tenantId() }, () => [tenantPolicy()]) })
    expect(ddl).toContain(`"tenant_id" text DEFAULT ${SETTING} NOT NULL`)
    expect(ddl).toContain(`TO public USING (tenant_id = ${SETTING}) WITH CHECK (tenant_id = ${SETTING});`)
  })

  it('refuse a type that they do not know', () => {
    expect(() => tenantId({ type: 'real' })).toThrow(/"real"\. Use one of: text, varchar, uuid/)
    expect(() => tenantPolicy({ type: 'toString' })).toThrow(TypeError)
  })

  it.each([
    ['uuid', UUID, OTHER_UUID],
    ['smallint', '7', '-7'],
    ['integer', '0', '2147483647'],
    ['bigint', '42', '9223372036854775807'],
    ['varchar', 'org_2NxQ', 'org_2nxq'],
    ['text', "O'Neil \\ {id}", 'Ünï'],
  ])('serve a %s column by its index, through create, migrate and drop', async (type, first, second) => {
    const d = await createRowDeployment('a role of their own')
    const name = 'Organization Id'
    const notes = pgTable('notes', { org: tenantId({ name, type }), text: text() }, (note) => [
      tenantPolicy({ column: name, type }),
      index('by_org').on(note.org),
    ])
    d.addMigration('0000_notes', await ddlOf({ notes }))
    const tenancy = await d.open([])
    for (const [id, tenantValue] of Object.entries({ a: first, b: second })) {
      await tenancy.tenants.create(d.row(id, { tenantColumn: name, tenantValue }))
      await asTenant(tenancy, id, `insert into notes (text) values ('${id}')`)
    }
    expect(await tenancy.migrate()).toMatchObject({ ok: true, warnings: [] })
    expect(column(await asTenant(tenancy, 'a', 'select text from notes'))).toEqual(['a'])
    const plan = await tenancy.run('a', ({ cradle }) =>
      cradle.db.transaction(async (tx) => {
        await tx.execute(sql`set local enable_seqscan = off`)
        return column(await tx.execute(sql`explain select * from notes`)).join('\n')
      }),
    )
    expect(plan).toContain('Index Cond')

    await tenancy.tenants.remove('a', { drop: true })
    expect(column(await d.sql('rows', `select "${name}"::text from notes`))).toEqual([second])
  })
})

describe('two values that a cast or a collation makes equal', () => {
  it.each([
    ['integer', 'integer', '1', ['01', '+1', '0x1', '4294967297', 'acme']],
    ['uuid', 'uuid', UUID, [UUID.toUpperCase(), UUID.replaceAll('-', ''), `{${UUID}}`]],
    ['text', 'varchar(4)', 'acme', ['acme-two']],
    ['text', 'bigint::text', '0', ['-0', '00']],
    ['citext', 'citext', 'acme', ['Acme']],
    ['text collate loose', 'text', 'acme', ['ACME', 'acmé']],
  ])('never meet in a column of %s, with the setting cast to %s', async (type, cast, value, rivals) => {
    const d = await createRowDeployment()
    d.addMigration(
      '0000_notes',
      `create extension citext; create collation loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
      create table notes (tenant_id ${type}); insert into notes values ('${value}');
      ${isolate('notes', `tenant_id = ${SETTING}::${cast}`)}`,
    )
    const others = rivals.map((tenantValue, place) => d.row(`rival${place}`, { tenantValue }))
    const tenancy = await d.open([d.row('first', { tenantValue: value }), ...others])
    expect((await tenancy.migrate(CREATE)).ok).toBe(true)
    expect(await asTenant(tenancy, 'first', 'table notes')).toHaveLength(1)

    for (const { id, tenantValue } of others) {
      const error = await asTenant(tenancy, id, 'table notes').catch((thrown) => thrown)
      expect(error.code).toBe('TENANT_UNAVAILABLE')
      expect(error.cause.message).toContain(`"${tenantValue}" does not fit public.notes`)
      await tenancy.tenants.remove(id, { drop: true }).catch(() => {})
    }
    expect(await d.sql('rows', 'table notes')).toHaveLength(1)
  })
})

describe('an existing uuid column', () => {
  it('gets a fix that runs, and a drop under the wrong column is refused', async () => {
    const d = await createRowDeployment()
    d.addMigration('0000_notes', `create table notes as select unnest(array['${UUID}', '${OTHER_UUID}'])::uuid as org`)
    const tenancy = await d.open([d.row('a', { tenantColumn: 'org', tenantValue: UUID }), d.row('b')])
    await query(d.url('rows'), fixesIn((await tenancy.migrate(CREATE)).targets[0].error))
    expect(column(await asTenant(tenancy, 'a', 'table notes'))).toEqual([UUID])
    await expect(tenancy.tenants.remove('b', { drop: true })).rejects.toThrow(
      /No table has the tenant column "tenant_id"/,
    )
  })

  it("is filled with the tenant's value by a migration under database isolation", async () => {
    const d = await createRowDeployment()
    d.addMigration('0000_notes', `create table notes as select ${SETTING}::uuid as org`)
    const tenancy = await d.open([d.tenant('a', 'database', { tenantValue: UUID })])
    await tenancy.migrate(CREATE)
    expect(column(await asTenant(tenancy, 'a', 'table notes'))).toEqual([UUID])
  })
})
