import { join } from 'node:path'
import { expect, it } from 'vitest'
import { asTenant, createDeployment } from '../operations/deployment.js'

const OWN_ID = "nullif(current_setting('tenantry.tenant_id', true), '')"
const TABLES = `
  create table notes (tenant_id text not null default ${OWN_ID}, body text);
  alter table notes enable row level security;
  create policy own on notes using (tenant_id = ${OWN_ID});
  create schema queue;
  create table queue.jobs (name text, tenant_id text) partition by list (name);
  create table queue.other_jobs partition of queue.jobs default;
  create view queue.names as select name from queue.jobs;`

it('shares every table of a schema that sharedTables names as "queue.*", and no other', async () => {
  const d = await createDeployment(null)
  d.addMigration('0000_tables', TABLES)
  const tenancy = await d.open([])
  for (const id of ['acme', 'globex']) await tenancy.tenants.create(d.tenant(id, 'row', { sharedTables: ['queue.*'] }))
  await asTenant(
    tenancy,
    'acme',
    "insert into notes (body) values ('own'); insert into queue.jobs values ('a', 'acme')",
  )
  expect(await asTenant(tenancy, 'globex', 'select name from queue.names')).toEqual([{ name: 'a' }])
  expect(await asTenant(tenancy, 'globex', 'select from notes')).toEqual([])

  const { rows, warnings } = await tenancy.tenants.export('acme', join(d.folder, 'export'))
  expect([rows, JSON.stringify(warnings)]).toEqual([1, expect.stringContaining('jobs')])

  d.addMigration('0001_open', 'create schema queue2; create table queue2.jobs (name text)')
  expect(JSON.stringify(await tenancy.migrate())).toContain('queue2.jobs')
})

it('refuses "public.*", which would share the tenants\' own tables', async () => {
  const d = await createDeployment(null)
  await expect(d.open([d.tenant('acme', 'row', { sharedTables: ['public.*'] })])).rejects.toThrow('"public.*"')
})
