import { describe, expect, it } from 'vitest'
import { command } from '../../cli/command.js'
import { useTenantry } from '../../cli/tenantry.js'
import { column, hold } from '../deployment.js'
import { migrated, withFiles } from './comparison.js'

const tenantry = useTenantry()

describe('the command', () => {
  it('takes --lock-timeout and --mark-applied', async () => {
    const d = await withFiles('select 1 / 0', "create table seen as select current_setting('lock_timeout')")
    d.write([d.tenant('a')])
    const flags = ['--create-databases', '--mark-applied', '0000_file', '--lock-timeout', '250']
    const { code, stdout } = await command(d, ['migrate', ...flags])
    expect([code, stdout]).toEqual([0, expect.stringMatching(/marked +a: 0000_file.*\nmigrated a: 0001_file/)])
    expect(column(await d.sql('a', 'table seen'))).toEqual(['250ms'])
  })

  it('counts the index that the server went on building for a run that was killed', async () => {
    const d = await withFiles('create table notes (n int)')
    const tenancy = await d.open([d.tenant('a')])
    await migrated(tenancy)
    const steps =
      'insert into notes values (1); create index concurrently by_n on notes (n); insert into notes values (2)'
    d.addMigration('0001_steps', steps)
    const writer = await hold(d.name('a'), 'begin; lock notes in row exclusive mode')
    const killed = tenantry.run(d, ['migrate'])
    await writer.waiting()
    killed.kill()
    await killed
    const index = () =>
      d.sql('a', "select indexrelid::int, indisvalid from pg_index where indrelid = 'notes'::regclass")
    const [building] = await index()

    const running = migrated(tenancy)
    await writer.release()
    await running
    expect(await index()).toEqual([{ ...building, indisvalid: true }])
    expect(column(await d.sql('a', 'table notes'))).toEqual([1, 2])
  })

  it('warns when it creates a tenant and has no migrations to give it', async () => {
    const d = await withFiles()
    d.write([], { migrations: undefined })
    const { code, stderr } = await command(d, ['create', 'a', '--connection-string', d.url('a')])
    expect([code, stderr]).toEqual([0, expect.stringContaining('no "migrations" key')])
  })
})
