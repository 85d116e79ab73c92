import { describe, expect, it, onTestFinished } from 'vitest'
import { lacksPgBouncer, startPgBouncer } from '../../support/pgbouncer.js'
import { sharedServer } from '../../support/postgres.js'
import { asTenant, column, createDeployment, hasDatabase, query } from '../deployment.js'

describe.skipIf(lacksPgBouncer('migrations and provisioning through a pooler'))('through PgBouncer', () => {
  it('tenants are migrated, created and dropped, and nothing stays on the connection', async () => {
    const bouncer = await startPgBouncer(sharedServer().url, { poolSize: 1 })
    onTestFinished(bouncer.stop)
    const d = await createDeployment()
    d.addMigration('0002_setting', "SET lock_timeout = '7s'")
    const pooled = (id, isolation) => {
      const tenant = d.tenant(id, isolation)
      return { ...tenant, connectionString: bouncer.through(tenant.connectionString) }
    }
    const tenants = [pooled('s1', 'schema'), pooled('s2', 'schema'), pooled('r', 'row')]
    const tenancy = await d.open(tenants, { pool: { prepare: false, acquireTimeoutMs: 20_000 } })

    const report = await tenancy.migrate({ createDatabases: true })
    expect(report.targets.map(({ status, error }) => error ?? status)).toEqual(['migrated', 'migrated', 'migrated'])
    await tenancy.tenants.create({
      ...pooled('own', 'database'),
      adminConnectionString: `${sharedServer().url}/${d.name('own')}`,
    })
    for (const id of ['s1', 's2', 'r', 'own']) expect(await asTenant(tenancy, id, 'select from notes')).toEqual([])
    const left = `select count(*)::text from pg_settings where source = 'session'
      and name in ('search_path', 'lock_timeout', 'row_security') union all
      select count(*)::text from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()`
    for (const { connectionString } of tenants) expect(column(await query(connectionString, left))).toEqual(['0', '0'])

    for (const id of ['s1', 'r', 'own']) await tenancy.tenants.remove(id, { drop: true })
    expect(await hasDatabase(d.name('own'))).toBe(false)
  })

  it("a concurrent index is built without the file's settings, and a warning names them", async () => {
    const bouncer = await startPgBouncer(sharedServer().url, { poolSize: 1 })
    onTestFinished(bouncer.stop)
    const d = await createDeployment(null)
    d.addMigration(
      '0000_index',
      `CREATE TABLE a (n int); SET search_path = public; CREATE INDEX CONCURRENTLY ON a (n);
      SET maintenance_work_mem = '8MB'; SET work_mem = '8MB'; RESET work_mem; CREATE INDEX CONCURRENTLY ON a (n DESC);`,
    )
    const pooled = d.tenant('pooled', 'database', { connectionString: bouncer.through(d.url('pooled')) })
    const tenancy = await d.open([pooled, d.tenant('direct')], { pool: { prepare: false, acquireTimeoutMs: 20_000 } })
    expect(await tenancy.migrate({ createDatabases: true })).toMatchObject({
      ok: true,
      warnings: [
        { tenants: ['pooled'], problem: expect.stringMatching(/^0000_index.sql:2: .*without maintenance_work_mem\.$/) },
      ],
    })
  })
})
