import { expect, it, onTestFinished, vi } from 'vitest'
import { startServer } from '../../support/server.js'
import { useTimings } from '../../support/timings.js'
import { asTenant, column, createDeployment, query } from '../deployment.js'
import { FENCED } from './move-matrices.js'
import { at, policy, TENANT_COLUMN } from './shop.js'

vi.setConfig({ testTimeout: 300_000 })

const NOTES = `create table notes (${TENANT_COLUMN}, n int); ${policy('notes')}`

/** A server of its own, with an owner that is no superuser. */
async function ownServer(cluster, settings = []) {
  const server = await startServer({ cluster, flags: settings.flatMap((setting) => ['-c', setting]) })
  onTestFinished(server.destroy)
  await query(`${server.url}/postgres`, `create role owner login createdb password 'pw'`)
  return { ...server, at: (database) => `postgres://owner:pw@127.0.0.1:${server.port}/${database}` }
}

async function deploy() {
  const deployment = await createDeployment(null)
  deployment.addMigration('0000_notes', NOTES)
  return deployment.open([])
}

it('has the tenant in one place with every write, whichever server crashes at whichever step', async () => {
  const servers = [await ownServer('private'), await ownServer('second')]
  const tenancy = await deploy()
  const placeAt = (stop) => ({ isolation: 'schema', connectionString: servers[stop % 2].at('shop') })
  await tenancy.tenants.create({ id: 'acme', ...placeAt(0) })
  const written = []
  async function write() {
    // The pool may first have to find out that the server is back.
    await expect.poll(() => asTenant(tenancy, 'acme', 'select').then(() => true)).toBe(true)
    await asTenant(tenancy, 'acme', `insert into notes (n) values (${written.length})`)
    written.push(written.length)
  }

  let stop = 0
  for (const step of ['copy', 'compare', 'catch-up', 'hold', 'fence', 'switch', 'release']) {
    for (const end of [0, 1]) {
      const crashed = servers[(stop + end) % 2]
      const crash = at(step, () => crashed.stop({ immediate: true }).then(crashed.start))
      const copied = at('copy', write)
      const onProgress = async (progress) => [await copied(progress), await crash(progress)]
      const [from, to] = [placeAt(stop), placeAt(++stop)]
      await tenancy.tenants
        .move('acme', to, { onProgress })
        .catch((error) => expect(error.code).toBe('PROVISIONING_FAILED'))
      await crash.outcome()
      await write()

      await tenancy.tenants.move('acme', to)
      await write()
      const label = `${end === 0 ? 'old' : 'new'} server at ${step}`
      expect(column(await query(to.connectionString, 'select n from tenant_acme.notes order by n')), label).toEqual(
        written,
      )
      await expect(query(from.connectionString, 'delete from tenant_acme.notes'), label).rejects.toMatchObject(FENCED)
    }
  }
})

it('moves a tenant, and signs one up, while autovacuum is at work on their shared table', async () => {
  useTimings({ migrationRetryMs: 15_000 })
  const server = await ownServer('private', ['autovacuum=on', 'autovacuum_naptime=1'])
  const deployment = await createDeployment(null)
  await query(`${server.url}/postgres`, `create role app login password 'pw'`)
  deployment.addMigration(
    '0000_notes',
    `${NOTES.replace('to public', 'to app')} alter table notes force row level security`,
  )
  const tenancy = await deployment.open([])
  const place = (isolation, database) => ({
    isolation,
    connectionString: server.at(database).replace('owner', 'app'),
    adminConnectionString: server.at(database),
  })
  await tenancy.tenants.create({ id: 'acme', ...place('row', 'rows') })
  await asTenant(tenancy, 'acme', 'insert into notes (n) values (1)')
  const asSuperuser = (text) => query(`${server.url}/rows`, text)
  await asSuperuser(`alter table notes set (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
    insert into notes select 'other', generate_series(1, 200000); delete from notes where n % 2 = 0`)
  const untilVacuuming = () =>
    expect
      .poll(() => asSuperuser(`select from pg_stat_progress_vacuum where relid = 'notes'::regclass`), {
        interval: 200,
        timeout: 60_000,
      })
      .toHaveLength(1)

  await untilVacuuming()
  await tenancy.tenants.create({ id: 'globex', ...place('row', 'rows') })
  await untilVacuuming()
  expect(await tenancy.tenants.move('acme', place('database', 'acme'))).toMatchObject({ rows: 1, warnings: [] })
})
