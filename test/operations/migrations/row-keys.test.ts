import { expect, it } from 'vitest'
import { column, query } from '../deployment.js'
import { createRowDeployment, isolate, SETTING } from '../row-deployment.js'
import { migrated } from './comparison.js'

it('gives a fix for a key with ON DELETE SET NULL that this version of Postgres can run', async () => {
  const d = await createRowDeployment()
  const tenant = `tenant_id text not null default ${SETTING}`
  d.addMigration(
    '0000_keys',
    `create table projects (${tenant}, id serial primary key);
    create table tasks (${tenant}, project int references projects on delete set null);
    ${isolate('projects')} ${isolate('tasks')}`,
  )
  const tenancy = await d.open([d.row('a')])
  const [{ fix }] = (await migrated(tenancy)).warnings
  await query(d.url('rows'), fix)
  expect((await migrated(tenancy)).warnings).toEqual([])

  const [version] = column(await d.sql('rows', 'show server_version_num'))
  expect(fix).toMatch(Number(version) >= 150_000 ? /SET NULL \(project\)/ : /clear those references first.*NO ACTION/s)
})
