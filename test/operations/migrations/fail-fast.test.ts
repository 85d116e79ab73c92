import { once } from 'node:events'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { command } from '../../cli/command.js'
import { useTenantry } from '../../cli/tenantry.js'
import { writeMigration } from '../../support/migrations.js'
import { hold } from '../deployment.js'
import { migrated, withFiles } from './comparison.js'

const tenantry = useTenantry()
const statuses = ({ targets }) => targets.map(({ status }) => status)

async function fleet(ids) {
  const d = await withFiles('create table people (mail text)')
  const tenancy = await d.open([...ids].map((id) => d.tenant(id, 'schema')))
  await migrated(tenancy)
  d.addMigration('0001_unique', 'create unique index by_mail on people (mail)')
  return { d, tenancy }
}

it('starts no target after a failure with failFast, and otherwise names each one with its duplicate key', async () => {
  const { d, tenancy } = await fleet('abcdefghij')
  const twice = (id) => `insert into tenant_${id}.people values ('${id}@shop'), ('${id}@shop')`
  await d.sql('schemas', [...'bcdefghi'].map(twice).join(';'))

  const report = await tenancy.migrate({ failFast: true, concurrency: 1 })
  expect(statuses(report)).toEqual(['migrated', 'failed', ...Array(8).fill('pending')])
  expect(report.targets[1].error).toContain('Key (mail)=(b@shop) is duplicated')
  expect(report.targets[9].pending).toEqual(['0001_unique'])
  const stopped = await command(d, ['migrate', '--fail-fast', '--concurrency', '1'])
  expect([stopped.code, stopped.stdout]).toEqual([1, expect.stringContaining('1 up to date, 1 failed, 8 not started.')])

  const { stdout } = await command(d, ['migrate'])
  expect(stdout).toContain('b, c, d, e, f, g, h, i: 0001_unique.sql:1: could not create unique index')
  expect(stdout.match(/could not create/g)).toHaveLength(1)
  expect(stdout).toContain('i: Key (mail)=(i@shop) is duplicated')
})

it('starts no tenant after the central database has failed, and reports missing databases as one cause', async () => {
  const d = await withFiles('select 1')
  const central = {
    connectionString: d.url('central'),
    migrations: writeMigration(join(d.folder, 'central'), 'select 1'),
  }
  const tenancy = await d.open([d.tenant('a'), d.tenant('b')], { central })
  expect(statuses(await tenancy.migrate({ failFast: true }))).toEqual(['failed', 'pending', 'pending'])
  expect((await command(d, ['migrate'])).stdout).toContain('(central), a, b: database "…" does not exist')
})

it('finishes the target under way on Ctrl-C, prints the summary, and fails', async () => {
  const { d } = await fleet('ab')
  const reader = await hold(d.name('schemas'), 'begin; lock tenant_a.people')
  const run = tenantry.run(d, ['migrate', '--concurrency', '1'])
  await reader.waiting()
  run.child.kill('SIGINT')
  await once(run.child.stderr, 'data')
  await reader.release()
  const { code, stdout } = await run
  expect([code, stdout]).toEqual([1, expect.stringMatching(/migrated a: .*\npending +b: .*\n.*1 not started/)])
})
