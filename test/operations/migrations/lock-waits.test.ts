import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { asTenant, column, createDeployment, hold } from '../deployment.js'
import { errors, migrated } from './comparison.js'

/** A migrated tenant, a pending ALTER TABLE, and a long reader in its way. */
async function behindAReader(isolation, before = '') {
  const d = await createDeployment()
  const tenancy = await d.open([d.tenant('a', isolation, { connectionString: d.url('db') })])
  await migrated(tenancy)
  d.addMigration('0002_alter', `${before}\nALTER TABLE notes ADD waited text; UPDATE notes SET waited = 'yes'`)
  const reader = await hold(d.name('db'), `begin; select from ${isolation === 'schema' ? 'tenant_a.' : ''}notes`)
  return { d, tenancy, reader }
}

describe('a migration that waits behind a long reader', () => {
  it.each([
    ['database', { lockTimeoutMs: 100 }, ''],
    ['schema', { lockTimeoutMs: 100 }, ''],
    // Under `row`, the statement that waits is ours.
    ['row', { lockTimeoutMs: 100 }, ''],
    ['row', { lockTimeoutMs: 0 }, "SET lock_timeout = '100ms';"],
    ['schema', { lockTimeoutMs: 100 }, 'SET lock_timeout = 0; RESET lock_timeout;'],
  ])("lets the tenant's reads through, and tries again, under %s with %o %s", async (isolation, options, before) => {
    const { tenancy, reader } = await behindAReader(isolation, before)
    const running = migrated(tenancy, options)
    await reader.waiting()
    expect(await asTenant(tenancy, 'a', 'select from notes')).toEqual([])
    await reader.release()
    expect((await running).targets[0].applied).toEqual(['0002_alter'])
  })

  it('waits for 3 seconds by default, and as long as the file says', async () => {
    const d = await createDeployment(null)
    const note = "INSERT INTO seen SELECT current_setting('lock_timeout');"
    d.addMigration('0000_own', `CREATE TABLE seen (value text); ${note} SET lock_timeout = 0; COMMIT; ${note}`)
    d.addMigration('0001_next', note)
    await migrated(await d.open([d.tenant('a')]))
    expect(column(await d.sql('a', 'table seen'))).toEqual(['3s', '0', '3s'])
  })

  it('gives up after a minute, and says what to do', async () => {
    const { tenancy } = await behindAReader('database')
    const now = performance.now.bind(performance)
    const start = now()
    // A minute passes in a third of a second.
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => start + (now() - start) * 180)
    onTestFinished(() => clock.mockRestore())
    const report = await tenancy.migrate({ lockTimeoutMs: 20 })
    expect(errors(report)[0]).toMatch(/^0002_alter.sql:2: .*lock timeout.*pg_stat_activity.*--lock-timeout/)
    expect(report.targets[0].pending).toEqual(['0002_alter'])
  })
})
